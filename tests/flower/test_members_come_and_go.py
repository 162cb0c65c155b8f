"""Secure sums and studies whose sites restart, join and withdraw in mid-run."""

import hashlib
import itertools
import time
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import Message
from flwr.serverapp.strategy import FedAvg
from scipy.stats import norm

from flwr_mvu import MVUMod, MVUStrategy, example_gradients_reply
from flwr_mvu.flower.records import refusal_reply
from flwr_mvu.mechanisms.masking import keys
from flwr_mvu.mechanisms.steps.randomness import KeyStream, SecretStream
from flwr_mvu.protocol.refusals import Refusal, RefusalCode
from tests.flower.fakes import Grid, answer, client_app, context, is_hello, numpy, record
from tests.flower.studies import MODEL
from tests.flower.test_secure_sum import TRAINING, payload_counts, pinned, spend
from tests.study.sites import Federation, client

ROUNDS = 4
UNLUCKY_SEED = 19


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """The server's waits take no time. `events` maps a second to what happens then."""
    clock = SimpleNamespace(now=0.0, events={})

    def sleep(seconds):
        clock.now += seconds
        for second in [second for second in clock.events if second <= clock.now]:
            clock.events.pop(second)()

    fake = SimpleNamespace(time=time.time, monotonic=lambda: clock.now, sleep=sleep)
    monkeypatch.setattr("flwr_mvu.flower.server.link.time", fake)
    monkeypatch.setattr("flwr_mvu.aggregation.readiness.time", fake)
    return clock


def restart(grid, clock, node, app, new_id):
    """Take a node off for 20 s. It comes back with its files, and without its state."""
    del grid.apps[node]
    old = grid.contexts[node]

    def come_back():
        grid.contexts[new_id] = context(new_id, old.run_config)
        grid.contexts[new_id].node_config = old.node_config
        grid.contexts[new_id].run_id = old.run_id
        grid.apps[new_id] = app

    clock.events[clock.now + 20] = come_back


def stops_at_request(number, app, stop, *, has_paid):
    requests = itertools.count(1)

    def node(message, where):
        if is_hello(message) or next(requests) != number:
            return app(message, where)
        if has_paid:
            app(message, where)
        stop()
        return None

    return node


def without_approval(message, _) -> Message:
    return refusal_reply(message, Refusal.of(RefusalCode.NOT_APPROVED))


def train(study, after_round=None, rounds=ROUNDS):
    def act(number, _):
        (after_round or {}).pop(number, lambda: None)()

    return study.strategy.start(study.grid, record(MODEL), rounds, evaluate_fn=act)


def assert_stated_exactly(result, folder, nodes):
    metrics = result.train_metrics_clientapp[max(result.train_metrics_clientapp)]
    truth = max(spend(folder, node).epsilon(1e-5, "tight") for node in range(nodes))
    assert metrics["mvu-epsilon"] == pytest.approx(truth)
    assert truth <= 3


@pytest.mark.parametrize("new_id", [12, 99])
@pytest.mark.parametrize("has_paid", [False, True])
def test_a_member_that_restarts_in_mid_round_loses_no_round(has_paid, new_id, tmp_path, clock):
    study = pinned(tmp_path, nodes=3)
    study.grid.apps[12] = stops_at_request(
        2, study.app, lambda: restart(study.grid, clock, 12, study.app, new_id), has_paid=has_paid
    )
    result = train(study)
    assert payload_counts(result) == [3] * ROUNDS
    assert len(study.reads) == 3 * ROUNDS
    assert clock.now == pytest.approx(20, abs=1)
    assert_stated_exactly(result, tmp_path, 3)


def test_a_member_under_a_new_id_gets_the_message_that_it_has_paid_for(tmp_path, clock):
    class Halving(FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            config["rate"] = config.get("rate", 1.0) / 2
            return super().configure_train(server_round, arrays, config, grid)

    def noting(message, where):
        if not is_hello(message):
            rates.append(message.content["config"]["rate"])
        return study.app(message, where)

    study, rates = pinned(tmp_path, nodes=3), []
    study.strategy = MVUStrategy.from_run_config(Halving(fraction_evaluate=0.0), study.config)
    study.grid.apps[12] = stops_at_request(
        2, noting, lambda: restart(study.grid, clock, 12, noting, 99), has_paid=True
    )
    assert payload_counts(train(study)) == [3] * ROUNDS
    assert rates == [1 / 2, 1 / 4, 1 / 4, 1 / 8, 1 / 16]


@pytest.mark.parametrize("new_id", [11, 99])
def test_a_member_that_restarts_between_rounds_is_awaited(new_id, tmp_path, clock):
    study = pinned(tmp_path, nodes=2)
    result = train(study, {2: lambda: restart(study.grid, clock, 11, study.app, new_id)})
    assert payload_counts(result) == [2] * ROUNDS
    assert_stated_exactly(result, tmp_path, 2)


def test_a_member_that_has_left_for_good_is_awaited_once(tmp_path, clock):
    study = pinned(tmp_path, nodes=3)
    leave = lambda: study.grid.apps.pop(12)  # noqa: E731
    study.grid.apps[12] = stops_at_request(2, study.app, leave, has_paid=False)
    assert payload_counts(train(study)) == [3, 0, 2, 2]
    assert clock.now == pytest.approx(300, abs=1)


def test_a_node_with_another_ledger_does_not_pass_for_the_one_that_left(tmp_path, clock):
    """It has the same key, so it would make a second payload under the same masks."""
    study = pinned(tmp_path, nodes=3)

    def lose_the_ledger():
        restart(study.grid, clock, 12, study.app, 99)
        study.grid.contexts[12].node_config["mvu-ledger"] = str(tmp_path / "new.db")

    study.grid.apps[12] = stops_at_request(2, study.app, lose_the_ledger, has_paid=True)
    assert payload_counts(train(study)) == [3, 0, 3, 3]
    assert study.grid.asked.count(99) == 2


def list_members(study, folder, nodes, members):
    for node in nodes:
        path = folder / f"members-of-{node}.txt"
        path.write_text("\n".join(keys.public_text(study.public[each]) for each in members))
        study.grid.contexts[10 + node].node_config["mvu-members"] = str(path)


def test_a_late_site_spoils_no_round_while_the_others_lack_its_key(tmp_path, caplog):
    study = pinned(tmp_path, TRAINING | {"mvu-rounds": 6})
    late = study.grid.apps.pop(13)
    list_members(study, tmp_path, range(3), members=range(3))
    steps = {
        1: lambda: study.grid.apps.update({13: late}),
        2: lambda: list_members(study, tmp_path, range(2), members=range(4)),
        3: lambda: list_members(study, tmp_path, [2], members=range(4)),
    }
    result = train(study, steps, rounds=6)
    assert payload_counts(result) == [3, 3, 3, 4, 4, 4]
    assert "Node 13: It is new, and node" in caplog.text
    assert_stated_exactly(result, tmp_path, 4)


def test_a_late_site_need_not_list_one_that_has_left(tmp_path):
    study = pinned(tmp_path)
    late = study.grid.apps.pop(13)
    list_members(study, tmp_path, [3], members=[0, 1, 3])
    steps = {1: lambda: study.grid.apps.pop(12), 2: lambda: study.grid.apps.update({13: late})}
    assert payload_counts(train(study, steps)) == [3, 2, 3, 3]


def test_a_site_that_approves_in_mid_run_takes_part(tmp_path):
    study = pinned(tmp_path)
    study.grid.apps[13] = without_approval
    result = train(study, {2: lambda: study.grid.apps.update({13: study.app})})
    assert payload_counts(result) == [3, 3, 4, 4]
    assert_stated_exactly(result, tmp_path, 4)


def study_of(folder, secure, **settings):
    sites = Federation(folder, 3, persons=40, mvu_rounds=3, mvu_secure_sum=secure, **settings)
    return sites.pin_keys() if secure else sites


@pytest.mark.parametrize("secure", [False, True])
def test_a_study_outlasts_a_restart_under_a_new_id(secure, tmp_path, clock):
    sites = study_of(tmp_path, secure)
    grid = sites.grid()
    stop = lambda: restart(grid, clock, 12, client, 99)  # noqa: E731
    grid.apps[12] = stops_at_request(3, client, stop, has_paid=True)
    metrics = sites.run(grid=grid)
    assert (metrics["rounds"], metrics["sites"], metrics["sites_asked"]) == (3, 3, 3)
    assert sites.reports() == [{"statistics": 1, "training": 3, "evaluation": 1}] * 3
    assert metrics["epsilon"] == pytest.approx(sites.spent())


@pytest.mark.parametrize("secure", [False, True])
def test_a_study_goes_on_beside_a_site_that_has_withdrawn(secure, tmp_path, clock):
    sites = study_of(tmp_path, secure)
    requests = itertools.count()

    def node(message, where):
        is_the_third = where.node_config is sites.nodes[2]
        if is_the_third and next(requests) >= 4:
            return without_approval(message, where)
        return client(message, where)

    with pytest.raises(RuntimeError, match="has not approved"):
        sites.run(node)
    spent = sites.reports()
    with pytest.raises(RuntimeError, match="not every site is ready"):
        sites.run(node)
    assert sites.reports() == spent

    sites.config["num-nodes"] = 2
    metrics = sites.run(node)
    assert (metrics["sites_asked"], metrics["sites_evaluated"]) == (3, 2)
    assert sites.reports()[2] == spent[2]
    assert sites.spent() <= metrics["epsilon"] * (1 + 1e-9) <= 8.000001
    assert clock.now == 0


@pytest.mark.parametrize("secure", [False, True])
def test_a_study_counts_a_site_that_joins_late(secure, tmp_path):
    sites = study_of(tmp_path, secure, num_nodes=2)
    grid = sites.grid()
    del grid.apps[12]

    def first(message, where):
        if len(grid.asked) > 2:
            grid.apps[12] = client
        return client(message, where)

    grid.apps[10] = first
    metrics = sites.run(grid=grid)
    assert (metrics["sites_asked"], metrics["sites_with_limits"]) == (3, 3)
    assert "Only 2 of 3 sites" in metrics["cautions"][0]
    assert sites.reports()[2] == {"training": 2, "evaluation": 1}
    assert metrics["epsilon"] == pytest.approx(sites.spent())


# The size of a word. A sum that wraps around is lost, and stays spent.

DEVICES = {"mvu-secure-sum": True, "mvu-epsilon": 8.0, "mvu-reports": 5, "mvu-mechanism": "mvu"}


def rounds_after_a_member_leaves(seed, monkeypatch):
    """Return each round's payloads for a model of 100,000 parameters, with repeatable noise."""
    draws = itertools.count()

    def stream():
        repeatable = SecretStream()
        KeyStream.__init__(repeatable, hashlib.sha256(f"{seed} {next(draws)}".encode()).digest())
        return repeatable

    def step(message, _):
        weights = numpy(message.content["arrays"])["w"]
        return answer(message, {"w": weights + np.float32(weights.size**-0.5)})

    monkeypatch.setattr("flwr_mvu.mechanisms.secure_sum.SecretStream", stream)
    public_seeds = SimpleNamespace(randbits=lambda _: next(draws))
    monkeypatch.setattr("flwr_mvu.aggregation.aggregator.secrets", public_seeds)
    app = client_app(MVUMod(), handler=step)
    grid = Grid([app] * 3, DEVICES)
    grid.apps[12] = stops_at_request(2, app, lambda: grid.apps.pop(12), has_paid=False)
    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), DEVICES)
    return payload_counts(strategy.start(grid, record({"w": np.zeros(10**5, np.float32)}), 4))


def test_the_larger_noise_of_fewer_members_fits_its_words(monkeypatch):
    """With this seed, round 1 has a low peak, and round 3 a coordinate beyond 4.7 deviations."""
    assert rounds_after_a_member_leaves(UNLUCKY_SEED, monkeypatch) == [3, 0, 2, 2]


@pytest.mark.parametrize("dimension", [10**4, 10**5, 10**7])
def test_noise_alone_wraps_no_more_than_one_sum_in_a_million(dimension):
    plan = MVUStrategy.from_run_config(FedAvg(), DEVICES).plan
    mechanism = plan.for_share("training", dimension).secure_sum
    for members in range(2, 40):
        narrow = mechanism.among(members, mechanism.bits_for(dimension, members, peak=0))
        deviations = 2 ** (narrow.bits - 1) / (narrow._width * members**0.5)
        assert 2 * dimension * norm.sf(deviations) <= 1e-6


def test_the_words_grow_with_the_members_that_join():
    """Each silo has 30 times the rows that the server expects, so the first sum may wrap."""
    config = TRAINING | {"mvu-examples": 100}

    def handler(message, _):
        return example_gradients_reply(message, lambda *_: {"w": np.eye(1, 5000)[0]}, [0] * 3000)

    grid = Grid([client_app(MVUMod(), handler=handler)] * 7, config)
    late = {node: grid.apps.pop(node) for node in range(12, 17)}

    def join(number, _):
        if number == 3:
            grid.apps |= late

    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), config)
    result = strategy.start(grid, record({"w": np.zeros(5000)}), 4, evaluate_fn=join)
    assert payload_counts(result)[1:] == [2, 2, 7]
