"""Devices that come and go: the stated epsilon beside their ledgers, and the wait for more."""

import itertools
import logging
import math
import random
from contextlib import suppress

import numpy as np
import pytest
from flwr.app import Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import MVUMod, MVUStrategy, Number, example_statistics_reply
from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.accounting.spend import total_cost
from tests.flower.fakes import TOY, Grid, add_one, context, is_hello, record

MODEL = {"w": np.zeros(3, np.float32)}
ONCE = TOY | {"mvu-epsilon": 8.0, "mvu-reports": 1, "mvu-mechanism": "gaussian"}
APP = ClientApp(mods=[MVUMod()])
APP.train()(add_one)
APP.query()(lambda message, _: example_statistics_reply(message, [{"age": 30}]))


class Devices(Grid):
    """Devices of which a test says who is online. With a `folder`, they have ledgers."""

    def __init__(self, count, config, folder=None):
        super().__init__([])
        self.config, self.folder = config, folder
        self.ids, self.online = {}, list(range(count))
        self.unused_ids = itertools.count(10)
        self.fate = lambda device, message: "arrives"
        for device in range(count):
            self.restart(device, new_id=True)

    def restart(self, device, new_id):
        node = next(self.unused_ids) if new_id else self.ids[device]
        limit = (
            {"mvu_epsilon": 100.0, "mvu_ledger": str(self.ledger(device))} if self.folder else {}
        )
        self.ids[device] = node
        self.contexts[node] = context(node, self.config, **limit)
        self.apps[node] = lambda message, where: self.answer(device, message, where)

    def ledger(self, device):
        return self.folder / f"{device}.db"

    def answer(self, device, message, where):
        fate = self.fate(device, message)
        reply = None if fate == "never arrives" else APP(message, where)
        if fate == "the server dies":
            raise KeyboardInterrupt
        return reply if fate == "arrives" else None

    def get_node_ids(self):
        return [self.ids[device] for device in self.online]

    def spent(self, device):
        accounts = read_ledger(self.ledger(device)) if self.ledger(device).exists() else {}
        return total_cost(accounts.get("", {}).values()).epsilon(1e-5)

    def strategy(self, fraction=1.0, minimum=1):
        inner = FedAvg(fraction, 0.0, min_train_nodes=minimum, min_available_nodes=1)
        return MVUStrategy.from_run_config(inner, self.config)

    def run(self, rounds, between=None, minimum=1):
        strategy = self.strategy(minimum=minimum)
        result = strategy.start(self, record(MODEL), rounds, evaluate_fn=between)
        return list(result.train_metrics_clientapp.values())


@pytest.mark.parametrize("seed", range(20))
def test_the_stated_epsilon_is_that_of_the_largest_ledger(tmp_path, no_waiting, seed):
    """It may be above only where a request never reached its node, which the server cannot know."""
    draw = random.Random(seed)
    random.seed(seed)  # The server's own lot.
    config = ONCE | {"mvu-on-top": True, "mvu-reports": draw.choice([1, 2, 4])}
    config |= {"mvu-statistics-share": 0.2, "mvu-questions": 2}
    devices = Devices(4, config, tmp_path)
    devices.online = draw.sample(range(4), 2)
    devices.config = config | {"mvu-epsilon": draw.choice([8.0, 3.0])}
    for device in devices.online:
        devices.restart(device, new_id=False)
    devices.run(draw.randint(1, 2))  # An earlier run, with the same mechanism or another.

    devices.config = config | {"mvu-checkpoint": str(tmp_path / "server.npz")}
    fates = ["arrives"] * 7 + ["is lost"] * 2 + ["never arrives"] * (seed % 2)
    asked, heard, heard_by_this_server = set(), set(), set()

    def fate(device, message):
        drawn = "the server dies" if draw.random() < 0.04 else draw.choice(fates)
        if not is_hello(message):
            asked.add(device)
        if drawn == "arrives":
            heard.add(device)
            heard_by_this_server.add(device)
        return drawn

    def check(strategy):
        must_cover = max(map(devices.spent, asked | heard_by_this_server), default=0)
        assert strategy.epsilon >= must_cover * (1 - 1e-9)
        if seed % 2 == 0 and not has_died:
            assert strategy.epsilon <= max(map(devices.spent, heard), default=0) * (1 + 1e-9)

    def churn(*_):
        check(strategy)
        devices.online = draw.sample(range(4), draw.randint(1, 3))
        for device in range(4):
            if draw.random() < 0.3:
                devices.restart(device, new_id=draw.random() < 0.7)

    has_died = False
    for device in range(4):
        devices.restart(device, new_id=False)
        devices.contexts[devices.ids[device]].run_id = 2
    devices.fate = fate
    for _ in range(3):
        strategy = devices.strategy(fraction=draw.choice([1.0, 0.5]))
        try:
            with suppress(RuntimeError):  # All replies may be lost.
                for high in (100, 120):
                    churn()
                    strategy.statistics(devices, {"age": Number(0, high)})
            with suppress(RuntimeError):
                strategy.start(devices, record(MODEL), 6, evaluate_fn=churn)
        except KeyboardInterrupt:
            has_died = True  # Its last requests were charged, and some may not have left.
            heard_by_this_server.clear()
        check(strategy)
        heard_by_this_server.clear()
        check(devices.strategy())


@pytest.mark.parametrize("with_ledgers", [False, True])
def test_a_quarter_online_states_what_each_device_has_spent(tmp_path, caplog, with_ledgers):
    caplog.set_level(logging.INFO, "flwr")
    devices = Devices(40, ONCE, tmp_path if with_ledgers else None)
    draw = random.Random(0)

    def churn(*_):
        devices.online = draw.sample(range(40), 10)

    rounds = devices.run(6, churn)
    assert [each["mvu-epsilon"] for each in rounds] == pytest.approx([8] * 6, rel=1e-3)
    assert len(devices.asked) == len(set(devices.asked)) > 20
    assert ("assumes that those last" in caplog.text) != with_ledgers
    assert "mvu-rounds" not in caplog.text
    assert "over the budget" not in caplog.text


def test_a_device_under_a_new_id_is_known_by_its_ledger_before_it_is_asked(tmp_path, no_waiting):
    devices = Devices(3, ONCE | {"mvu-on-top": True}, tmp_path)
    devices.fate = lambda device, message: "arrives" if device or is_hello(message) else "is lost"

    def restart(number, _):
        devices.online = [0, 1] if number == 0 else [0, 2]
        devices.restart(0, new_id=True)

    rounds = devices.run(3, restart)
    assert [each["mvu-payloads"] for each in rounds] == [1, 1]
    assert devices.ids[0] not in devices.asked
    assert rounds[-1]["mvu-epsilon"] == pytest.approx(devices.spent(0))


@pytest.mark.parametrize(("is_real", "quiet_round"), [(False, 3), (True, 2)])
def test_a_quiet_round_waits_for_enough_devices(tmp_path, monkeypatch, is_real, quiet_round):
    """Real devices are awaited even before any has been seen to come."""
    devices = Devices(8, ONCE, tmp_path if is_real else None)
    devices.online = []
    fresh = iter(range(8))
    monkeypatch.setattr("time.sleep", lambda _: devices.online.append(next(fresh)))

    def arrive(number, _):
        if number + 1 != quiet_round and number < 4:
            devices.online = [next(fresh), next(fresh)]

    assert [each["mvu-payloads"] for each in devices.run(4, arrive, minimum=2)] == [2, 2, 2, 2]


def test_the_wait_ends_at_the_timeout_with_the_last_model(no_waiting, caplog):
    devices = Devices(2, ONCE)

    def arrive(number, _):
        devices.online = [min(number, 1)]

    assert len(devices.run(5, arrive)) == 2
    assert "0 of 1 connected nodes have budget left" in caplog.text


def test_nodes_that_never_change_are_not_waited_for_and_get_the_advice(monkeypatch, caplog):
    monkeypatch.setattr("time.sleep", lambda _: pytest.fail("No device has been seen to come."))
    assert len(Devices(3, ONCE).run(5)) == 1
    assert "covers 1 of the 5 rounds" in caplog.text


def claiming(claim):
    def node(message, where):
        reply = APP(message, where)
        if is_hello(message):
            return reply
        if claim is None:
            return Message(RecordDict(), reply_to=message)
        reply.content["mvu"].update(claim)
        return reply

    return node


@pytest.mark.parametrize("on_top", [False, True])
@pytest.mark.parametrize("claim", [{"reports": 10**6}, {"rho": 1e6}, {"rho": 1e100}, None])
def test_a_node_that_alone_makes_epsilon_large_is_named(tmp_path, caplog, claim, on_top):
    config = ONCE | {"mvu-reports": 2, "mvu-on-top": on_top}
    devices = Devices(4, config | {"mvu-checkpoint": str(tmp_path / "server.npz")})
    devices.apps[12] = claiming(claim)
    last = devices.run(2)[-1]
    assert last["mvu-epsilon"] > 1e5
    assert last["mvu-epsilon-of-others"] == pytest.approx(8, rel=1e-3)
    assert last["mvu-payloads"] >= 3
    assert "ode 12 has" in caplog.text
    assert devices.strategy().epsilon > 1e5


def test_nodes_with_one_ledger_count_together_although_their_replies_are_lost(tmp_path):
    devices = Devices(3, ONCE | {"mvu-reports": 4}, tmp_path)
    devices.contexts[11].node_config["mvu-ledger"] = str(devices.ledger(0))
    devices.fate = lambda device, message: (
        "is lost" if device < 2 and not is_hello(message) else "arrives"
    )
    [only] = devices.run(1)
    assert math.inf > only["mvu-epsilon"] >= devices.spent(0) > devices.spent(2)


def cut_short(devices, rounds):
    """Run until the server dies, just before its first request reaches a device."""

    def fate(device, message):
        if not is_hello(message):
            raise KeyboardInterrupt
        return "arrives"

    devices.fate = fate
    with pytest.raises(KeyboardInterrupt):
        devices.run(rounds)
    devices.fate = lambda device, message: "arrives"


def test_an_earlier_report_is_not_taken_for_a_request_that_is_still_open(tmp_path, no_waiting):
    devices = Devices(2, ONCE | {"mvu-on-top": True}, tmp_path)
    devices.online = [0]
    devices.run(1)
    devices.online = [0, 1]
    devices.contexts[10].run_id = 2
    devices.config |= {"mvu-checkpoint": str(tmp_path / "server.npz")}
    cut_short(devices, 1)
    devices.fate = lambda device, message: "arrives" if device or is_hello(message) else "is lost"
    [only] = devices.run(1)
    assert only["mvu-epsilon"] == pytest.approx(devices.spent(0))
    assert devices.spent(0) > 12


def test_a_resumed_run_waits_for_real_devices_too(tmp_path, monkeypatch):
    devices = Devices(3, ONCE | {"mvu-checkpoint": str(tmp_path / "server.npz")}, tmp_path)
    devices.online = [0]

    def interrupt(seconds):
        raise KeyboardInterrupt

    monkeypatch.setattr("time.sleep", interrupt)
    with pytest.raises(KeyboardInterrupt):
        devices.run(3)
    monkeypatch.setattr("time.sleep", lambda _: devices.online.append(len(devices.online)))
    assert len(devices.run(3)) == 3


def test_a_later_id_is_known_after_the_server_has_restarted(tmp_path, no_waiting):
    config = ONCE | {"mvu-reports": 2, "mvu-checkpoint": str(tmp_path / "server.npz")}
    devices = Devices(1, config, tmp_path)
    devices.run(1)
    devices.restart(0, new_id=True)
    devices.run(2)
    devices.ledger(0).unlink()
    with pytest.raises(RuntimeError, match="had finished after round 2"):
        devices.run(4)
    assert len(devices.asked) == 2


def test_a_lost_reply_adds_to_what_another_run_has_spent_in_between(tmp_path, no_waiting):
    config = ONCE | {"mvu-reports": 2, "mvu-on-top": True}
    resumed = config | {"mvu-checkpoint": str(tmp_path / "server.npz")}
    devices = Devices(2, resumed, tmp_path)
    devices.run(1)
    devices.config, devices.online = config, [0]
    devices.contexts[10].run_id = 2
    devices.run(2)
    devices.config, devices.online = resumed, [0, 1]
    devices.contexts[10].run_id = 3
    devices.fate = lambda device, message: "arrives" if device or is_hello(message) else "is lost"
    assert devices.run(2)[-1]["mvu-epsilon"] == pytest.approx(devices.spent(0))
    assert devices.spent(0) > 12
