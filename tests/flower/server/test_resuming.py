"""The checkpoint that a run has without any setting."""

import logging
import os
import signal
import stat

import numpy as np
import pytest
from flwr.app import ConfigRecord
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg, FedAvgM

from flwr_mvu import (
    Budget,
    FedAutoStep,
    GaussianMechanism,
    LocalGrid,
    MVUMod,
    MVUStrategy,
    Number,
    example_gradients_reply,
    example_statistics_reply,
)
from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.aggregation import kept_runs, resumption
from flwr_mvu.mechanisms.base import Average
from flwr_mvu.trial import trial
from tests.flower.fakes import TOY, client_app, is_hello, numpy, record

ROUNDS = 4
NODES = 3
DEVICES = TOY | {"mvu-epsilon": 2.0, "mvu-rounds": ROUNDS, "mvu-mechanism": "gaussian"}
SILOS = DEVICES | {"mvu-examples": 4}
ON_TOP = SILOS | {"mvu-on-top": True}
AGES = {"age": Number(0, 100)}


def app_for(config):
    if "mvu-examples" not in config:
        return client_app(MVUMod())

    def train(message, _):
        return example_gradients_reply(message, lambda weights, _: weights, [1, 2, 3, 4])

    app = ClientApp(mods=[MVUMod()])
    app.train()(train)
    app.query()(lambda message, _: example_statistics_reply(message, [{"age": 40}] * 4))
    return app


class Sites(LocalGrid):
    """Real nodes. Ctrl-C comes once they have answered `stop_after` requests."""

    def __init__(self, folder, config, stop_after=None, nodes=NODES, app=None):
        limit = {"mvu-epsilon": 50.0}
        if "mvu-examples" in config:
            limit["mvu-adjacency"] = "add-remove"
        self.ledgers = [folder / f"{node}.db" for node in range(nodes)]
        configs = [limit | {"mvu-ledger": str(ledger)} for ledger in self.ledgers]
        super().__init__(app or app_for(config), configs, config)
        self.config = config
        self.stop_after = stop_after
        self.requests = 0

    def replies_to(self, message):
        replies = super().replies_to(message)
        self.requests += not is_hello(message)
        if self.requests == self.stop_after:
            raise KeyboardInterrupt
        return replies

    def reports(self):
        accounts = [read_ledger(ledger)[""] for ledger in self.ledgers]
        return [sum(entry.reports for entry in account.values()) for account in accounts]


def strategy_for(sites, inner=None):
    inner = inner or FedAutoStep(fraction_evaluate=0.0)
    return MVUStrategy.from_run_config(inner, sites.config)


def train(sites, inner=None, size=3, rounds=ROUNDS, strategy=None, **more):
    first_model = record({"w": np.random.default_rng().normal(size=size)})
    return (strategy or strategy_for(sites, inner)).start(sites, first_model, rounds, **more)


def cut_short(folder, config, stop_after=NODES + 2, run=train):
    with pytest.raises(KeyboardInterrupt):
        run(Sites(folder, config, stop_after))
    return kept_runs.kept_runs()[0].path


def payloads(result):
    return [metrics["mvu-payloads"] for metrics in result.train_metrics_clientapp.values()]


@pytest.mark.parametrize("config", [SILOS, DEVICES], ids=["silos", "devices"])
@pytest.mark.parametrize("stop_after", [0, 1, NODES + 2, NODES * ROUNDS])
def test_a_run_goes_on_where_it_was_and_pays_for_nothing_twice(tmp_path, config, stop_after):
    with pytest.raises(KeyboardInterrupt):
        train(Sites(tmp_path, config, stop_after))
    sites = Sites(tmp_path, config)
    result = train(sites)
    assert payloads(result) == [NODES] * ROUNDS
    assert sites.reports() == [ROUNDS] * NODES
    assert result.train_metrics_clientapp[ROUNDS]["mvu-epsilon"] == pytest.approx(2, rel=0.01)


def test_ctrl_c_in_the_middle_of_a_reply_counts_no_payload_twice(tmp_path, monkeypatch):
    add = Average.add
    added = []

    def interrupted_once(average, payloads):
        add(average, payloads)
        added.append(payloads)
        if len(added) == NODES + 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Average, "add", interrupted_once)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    try:
        cut_short(tmp_path, SILOS, stop_after=None)
    finally:
        signal.signal(signal.SIGINT, before)
    assert payloads(train(Sites(tmp_path, SILOS))) == [NODES] * ROUNDS
    assert len(added) == NODES * ROUNDS


def test_a_run_that_has_paid_and_trained_nothing_goes_on(tmp_path):
    class Garbled(Sites):
        def replies_to(self, message):
            [reply] = super().replies_to(message)
            if not is_hello(message):
                reply.content["mvu"]["payloads"] = [b"damaged"]
            return [reply]

    config = SILOS | {"mvu-rounds": 10}
    with pytest.raises(RuntimeError):
        train(Garbled(tmp_path, config), rounds=10)
    assert len(kept_runs.kept_runs()) == 1
    sites = Sites(tmp_path, config)
    assert payloads(train(sites, rounds=10))[-1] == NODES
    assert sites.reports() == [10] * NODES


def test_the_same_strategy_goes_on_in_a_notebook(tmp_path):
    sites = Sites(tmp_path, SILOS, stop_after=NODES + 2)
    strategy = strategy_for(sites)
    with pytest.raises(KeyboardInterrupt):
        train(sites, strategy=strategy)
    sites.stop_after = None
    assert payloads(train(sites, strategy=strategy)) == [NODES] * ROUNDS
    assert sites.reports() == [ROUNDS] * NODES


def test_a_mechanism_in_code_resumes_with_its_model(tmp_path):
    budget = Budget(2.0, 1e-5)
    mechanism = GaussianMechanism.for_budget(budget, reports=ROUNDS)
    models = []

    def run(stop_after):
        sites = Sites(tmp_path, TOY, stop_after, app=client_app(MVUMod(mechanism, budget)))
        strategy = MVUStrategy(FedAvg(fraction_evaluate=0.0), mechanism, budget)
        train(sites, strategy=strategy, evaluate_fn=lambda *seen: models.append(seen))
        return sites

    with pytest.raises(KeyboardInterrupt):
        run(stop_after=NODES + 1)
    assert run(stop_after=None).reports() == [ROUNDS] * NODES
    assert [number for number, _ in models] == [0, 1, 1, 2, 3, 4]
    assert np.array_equal(numpy(models[1][1])["w"], numpy(models[2][1])["w"])


@pytest.mark.parametrize("stop_after", [1, 2 * NODES + 1])
def test_statistics_before_training_are_paid_for_once(tmp_path, stop_after):
    config = SILOS | {"mvu-statistics-share": 0.2}

    def run(sites):
        strategy = strategy_for(sites)
        strategy.statistics(sites, AGES)
        return train(sites, strategy=strategy)

    cut_short(tmp_path, config, stop_after, run)
    sites = Sites(tmp_path, config)
    assert payloads(run(sites)) == [NODES] * ROUNDS
    assert sites.reports() == [1 + ROUNDS] * NODES


def test_statistics_alone_finish_with_their_last_question(tmp_path):
    config = ON_TOP | {"mvu-statistics-share": 1.0}
    for runs in (1, 2):
        sites = Sites(tmp_path, config)
        strategy_for(sites).statistics(sites, AGES)
        assert sites.reports() == [runs] * NODES


@pytest.mark.parametrize(
    ("config", "options", "named"),
    [
        ({"mvu-clip-norm": 2.0}, {}, "value of mvu-clip-norm"),
        ({"learning-rate": 0.1}, {}, "value of learning-rate"),
        ({}, {"size": 5}, "model"),
        ({}, {"train_config": ConfigRecord({"epochs": 2})}, "value of epochs"),
        ({}, {"inner": FedAvgM(fraction_evaluate=0.0)}, "inner strategy"),
    ],
)
def test_other_settings_begin_anew_and_leave_the_paid_work(
    tmp_path, caplog, config, options, named
):
    path = cut_short(tmp_path, ON_TOP)
    content = path.read_bytes()
    other = Sites(tmp_path, ON_TOP | config)
    train(other, **options)
    assert other.requests == NODES * ROUNDS
    assert path.read_bytes() == content
    assert f"has another {named}" in caplog.text
    assert path.as_posix() in caplog.text

    again = Sites(tmp_path, ON_TOP)
    train(again)
    assert again.requests == NODES * (ROUNDS - 1)


def test_other_nodes_get_a_run_of_their_own(tmp_path):
    path = cut_short(tmp_path / "first", SILOS)
    content = path.read_bytes()
    others = Sites(tmp_path / "second", SILOS)
    train(others)
    assert others.reports() == [ROUNDS] * NODES
    assert path.read_bytes() == content


def test_a_site_may_withdraw_and_the_output_may_move(tmp_path):
    cut_short(tmp_path, SILOS | {"num-nodes": 3, "output": "/a"})
    sites = Sites(tmp_path, SILOS | {"num-nodes": 2, "output": "/b"}, nodes=2)
    assert payloads(train(sites)) == [3, 2, 2, 2]
    assert sites.reports() == [ROUNDS] * 2


def test_nodes_that_cannot_answer_do_not_begin_a_second_run(tmp_path):
    path = cut_short(tmp_path, ON_TOP)

    def failing(message, context):
        raise OSError("It is not up yet.")

    with pytest.raises(RuntimeError, match=r"Nothing is lost.*not up yet"):
        train(Sites(tmp_path, ON_TOP, app=failing))
    assert [run.path for run in kept_runs.kept_runs()] == [path]


def test_a_new_site_does_not_answer_for_those_that_fail(tmp_path):
    cut_short(tmp_path, DEVICES)
    working = app_for(DEVICES)

    def only_the_new_ones(message, context):
        if context.node_id < 2 + NODES:
            raise OSError("It is not up yet.")
        return working(message, context)

    sites = Sites(tmp_path, DEVICES, nodes=NODES + 2, app=only_the_new_ones)
    with pytest.raises(RuntimeError, match="only 2 of 5 nodes have said"):
        train(sites)
    assert not sites.requests


def test_the_runs_devices_may_connect_after_others(tmp_path):
    class OthersFirst(Sites):
        nodes_can_join = True
        looks = 0

        def get_node_ids(self):
            self.looks += 1
            return list(self.contexts)[NODES if self.looks <= 2 else 0 :]

    path = cut_short(tmp_path, DEVICES)
    sites = OthersFirst(tmp_path, DEVICES, nodes=NODES + 2)
    train(sites)
    assert sites.reports()[:NODES] == [ROUNDS] * NODES
    assert [run.path for run in kept_runs.kept_runs()] == [path]


@pytest.mark.parametrize("has_one_strategy", [False, True])
@pytest.mark.parametrize("is_random", [False, True])
def test_each_of_an_apps_runs_gets_its_own_result(tmp_path, has_one_strategy, is_random):
    config = DEVICES | {"mvu-on-top": True}

    def two_runs(sites):
        strategy = strategy_for(sites)
        means = []
        for centre in (0.0, 1000.0):
            if not has_one_strategy:
                strategy = strategy_for(sites, FedAvg(fraction_evaluate=0.0))
            first_model = record({"w": centre + is_random * np.random.default_rng().random(3)})
            result = strategy.start(sites, first_model, ROUNDS // 2)
            means.append(numpy(result.arrays)["w"].mean())
        return means

    cut_short(tmp_path, config, stop_after=3 * NODES + 1, run=two_runs)
    sites = Sites(tmp_path, config)
    assert two_runs(sites) == pytest.approx([0, 1000], abs=100)
    assert sites.reports() == [ROUNDS] * NODES


def test_a_second_run_is_a_new_one_and_the_first_result_stays_within_reach(tmp_path, caplog):
    caplog.set_level(logging.INFO, "flwr")
    first = train(Sites(tmp_path, SILOS))
    [kept] = kept_runs.kept_runs()
    with pytest.raises(RuntimeError, match="out of privacy budget"):
        train(Sites(tmp_path, SILOS))
    assert f'mvu-checkpoint = "{kept.path.as_posix()}"' in caplog.text
    fetched = train(Sites(tmp_path, SILOS | {"mvu-checkpoint": str(kept.path)}))
    assert np.array_equal(numpy(fetched.arrays)["w"], numpy(first.arrays)["w"])

    for runs in (2, 3):
        sites = Sites(tmp_path, ON_TOP)
        train(sites)
        assert sites.reports() == [runs * ROUNDS] * NODES


def test_a_second_server_leaves_a_running_one_alone(tmp_path):
    def second_server(number, _):
        if number == 2:
            with pytest.raises(RuntimeError, match="still going on"):
                train(Sites(tmp_path, DEVICES))

    sites = Sites(tmp_path, DEVICES)
    assert payloads(train(sites, evaluate_fn=second_server)) == [NODES] * ROUNDS
    assert sites.reports() == [ROUNDS] * NODES


def test_two_servers_with_budgets_of_their_own_have_a_file_each(tmp_path):
    def second_server(number, _):
        if number == 2:
            train(Sites(tmp_path, ON_TOP))

    sites = Sites(tmp_path, ON_TOP)
    train(sites, evaluate_fn=second_server)
    assert sites.reports() == [2 * ROUNDS] * NODES
    assert len({run.run for run in kept_runs.kept_runs()}) == 2


def test_only_finished_runs_are_deleted_and_only_the_owner_reads_them(
    tmp_path, checkpoints, monkeypatch
):
    monkeypatch.setattr(kept_runs, "MAX_FINISHED", 2)
    unfinished = cut_short(tmp_path, ON_TOP)
    for _ in range(3):
        resumption._finished_in_this_process.clear()  # Each stands for a process of its own.
        train(Sites(tmp_path, ON_TOP), rounds=1)
    assert len(list(checkpoints.iterdir())) == 2 * 3  # Each has a lock's file.
    if os.name == "posix":
        assert stat.S_IMODE(checkpoints.stat().st_mode) == 0o700
        assert stat.S_IMODE(unfinished.stat().st_mode) == 0o600

    monkeypatch.setattr(kept_runs, "MAX_UNFINISHED", 1)
    sites = Sites(tmp_path, ON_TOP)
    with pytest.raises(OSError, match="1 unfinished runs"):
        train(sites, rounds=1)
    assert not sites.requests
    assert unfinished.exists()


def test_a_place_that_cannot_be_written_stops_the_run_before_any_spend(tmp_path, checkpoints):
    checkpoints.write_text("a file")
    sites = Sites(tmp_path, SILOS)
    with pytest.raises(OSError, match="FLWR_MVU_CHECKPOINTS"):
        train(sites)
    assert not any(ledger.exists() for ledger in sites.ledgers)


def test_a_simulation_a_trial_and_a_start_of_ones_own_write_nothing(tmp_path, checkpoints):
    class OwnStart(FedAvg):
        def start(self, *arguments, **options):
            return super().start(*arguments, **options)

    simulated = LocalGrid(app_for(SILOS), NODES, SILOS)
    train(simulated, strategy=MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), SILOS))
    with trial():
        train(Sites(tmp_path, ON_TOP))
    assert payloads(train(Sites(tmp_path, ON_TOP), OwnStart(fraction_evaluate=0.0))) == [3] * 4
    assert not checkpoints.exists()


def test_the_default_place_lasts_and_is_no_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("FLWR_MVU_CHECKPOINTS")
    monkeypatch.delenv("XDG_STATE_HOME", raising=False)
    monkeypatch.setattr("pathlib.Path.home", lambda: tmp_path)
    assert kept_runs.checkpoint_folder() == tmp_path / ".local/state/flwr-mvu/checkpoints"
