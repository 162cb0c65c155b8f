"""`mvu-mechanism = "none"` gives the clipped mean under a LocalGrid, and nothing elsewhere."""

import json
import math

import numpy as np
import pytest
from flwr.app import ArrayRecord, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from scipy.special import expit
from typer.testing import CliRunner

import flwr_mvu
from flwr_mvu import Budget, FedAutoStep, GaussianMechanism, LocalGrid, MVUMod, MVUStrategy
from flwr_mvu.cli import app as commands
from flwr_mvu.flower import adapter, simulation
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.node.dry_run import dry_run
from flwr_mvu.protocol.refusals import read_refusal
from flwr_mvu.study.client_app import StudyMod
from flwr_mvu.trial import trial
from tests.flower.fakes import (
    add_one,
    client_app,
    context,
    never_called,
    numpy,
    payloads,
    record,
    request,
)
from tests.flower.studies import MODEL, gradient, log_odds, pairs, patients

NONE = {"mvu-mechanism": "none", "mvu-rounds": 1}
SILOS = NONE | {"mvu-examples": 30, "mvu-clip-norm": 0.5}
SHARES = {"mvu-statistics-share": 0.2, "mvu-evaluation-share": 0.2}
UPDATES = np.array([[3.0, 4.0], [0.1, -0.2], [0.0, -9.0], [0.3, 0.3]])
CLIPPED_MEAN = np.mean([[0.6, 0.8], [0.1, -0.2], [0.0, -1.0], [0.3, 0.3]], axis=0)
TABLES = [patients(site, rows=30) for site in range(2)]
ONLY_A_LOCAL_GRID = "only the simulated nodes of a LocalGrid"


def moves_by_its_update(message, where):
    devices = message.content.config_records.get("mvu", {}).get("devices")
    update = UPDATES[devices or where.node_config["partition-id"]]
    moved = numpy(message.content["arrays"])["w"] + update
    return Message(RecordDict({"arrays": record({"w": moved})}), reply_to=message)


def silos():
    def table(where):
        return TABLES[where.node_config["partition-id"]]

    app = ClientApp(mods=[MVUMod()])
    app.query()(lambda asked, where: flwr_mvu.example_statistics_reply(asked, table(where)))
    app.train()(
        lambda asked, where: flwr_mvu.example_gradients_reply(asked, gradient, pairs(table(where)))
    )
    app.evaluate()(
        lambda asked, where: flwr_mvu.example_evaluation_reply(asked, log_odds, pairs(table(where)))
    )
    return app


def train_clients(config, nodes=4, mod=None):
    grid = LocalGrid(client_app(mod or MVUMod(), handler=moves_by_its_update), nodes, config)
    inner = FedAvg(fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=1)
    strategy = MVUStrategy.from_run_config(inner, config)
    return strategy.start(grid, record({"w": np.zeros(2)}), config["mvu-rounds"])


def train_silos(config, inner=None):
    strategy = MVUStrategy.from_run_config(inner or FedAvg(fraction_evaluate=0.0), config)
    return strategy.start(LocalGrid(silos(), 2, config), record(MODEL), config["mvu-rounds"])


def reply_under_a_local_grid(mod, config, node_config=None, handler=never_called):
    grid = LocalGrid(client_app(mod, handler=handler), [node_config or {}], config)
    content = RecordDict({"arrays": ArrayRecord([np.zeros(3)])})
    [reply] = grid.send_and_receive([Message(content, *grid.get_node_ids(), "train")])
    return reply


def assert_free_refusal(reply, cause=ONLY_A_LOCAL_GRID):
    refusal = read_refusal(reply.error.reason)
    assert cause in refusal.text
    assert refusal.is_free


@pytest.mark.parametrize(
    ("nodes", "more"),
    [
        (4, {}),
        (1, {"mvu-devices": 4}),
        (4, {"mvu-secure-sum": True}),
        (4, {"mvu-epsilon": 0.1, "mvu-delta": 0.0, "mvu-bits": 2, "mvu-max-bytes": 33}),
        (4, {"mvu-epsilon": 1.0, "mvu-accountant": "tight", "mvu-spent": 0.5}),
    ],
)
def test_clients_and_devices_give_their_clipped_mean_at_an_infinite_epsilon(nodes, more):
    result = train_clients(NONE | more, nodes)
    assert numpy(result.arrays)["w"] == pytest.approx(CLIPPED_MEAN, abs=1e-6)
    assert result.train_metrics_clientapp[1]["mvu-epsilon"] == math.inf


def test_silos_give_the_mean_of_their_clipped_gradients():
    rows = [row for table in TABLES for row in pairs(table)]
    gradients = np.array([(0.5 - label) * np.append(inputs, 1) for inputs, label in rows])
    gradients *= np.minimum(1, 0.5 / np.linalg.norm(gradients, axis=1, keepdims=True))
    model = numpy(train_silos(SILOS).arrays)
    step = np.append(model["weight"], model["bias"])
    assert step == pytest.approx(-gradients.mean(axis=0), abs=1e-5)


def test_a_sample_rate_still_samples():
    steps = [numpy(train_silos(SILOS | {"mvu-sample-rate": 0.5}).arrays)["weight"] for _ in "ab"]
    assert not np.array_equal(*steps)  # Two samples of 60 rows agree with a chance of 2^-60.


@pytest.mark.parametrize("more", [{}, {"mvu-adaptive-clip": True}, {"mvu-batches": 2}])
def test_one_run_has_exact_statistics_training_and_an_exact_evaluation(more, tmp_path):
    config = SILOS | SHARES | more | {"mvu-rounds": 6, "mvu-checkpoint": str(tmp_path / "run.npz")}
    everyone = [row for table in TABLES for row in pairs(table)]
    for _ in ("first", "resumed"):
        grid = LocalGrid(silos(), 2, config)
        strategy = MVUStrategy.from_run_config(FedAutoStep(), config)
        statistics = strategy.statistics(grid, {"age": flwr_mvu.Number(0, 110)})
        assert statistics["age"].mean == pytest.approx(np.mean([t["age"] for t in TABLES]), 1e-5)
        assert statistics.epsilon == math.inf

        result = strategy.start(grid, record(MODEL), 6)
        model = numpy(result.arrays)
        accuracy = np.mean([(expit(log_odds(model, x)) > 0.5) == y for x, y in everyone])
        scores = result.evaluate_metrics_clientapp[6]
        assert scores["accuracy"] == pytest.approx(accuracy, abs=1e-5)
        assert accuracy > 0.7
        assert scores["mvu-epsilon"] == strategy.epsilon == math.inf


def test_nodes_remember_a_baseline_for_as_long_as_their_run_lasts():
    grid = LocalGrid(client_app(MVUMod(), handler=moves_by_its_update), 4)

    def train(config):
        for node in grid.contexts.values():
            node.run_config = config
        strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), config)
        metrics = strategy.start(grid, record({"w": np.zeros(2)}), 1).train_metrics_clientapp[1]
        return metrics["mvu-payloads"], metrics["mvu-epsilon"]

    assert train(NONE) == train(NONE | {"mvu-clip-norm": 2.0}) == (4, math.inf)
    with pytest.raises(RuntimeError, match="has spent epsilon inf"):
        train({"mvu-epsilon": 1.0, "mvu-rounds": 1})


@pytest.mark.parametrize("is_comparing", [False, True])
@pytest.mark.parametrize(
    "keys", [("mvu-epsilon", "mvu-ledger"), ("mvu-epsilon",), ("mvu-ledger",), ("mvu-key",)]
)
def test_a_real_node_under_a_local_grid_refuses(keys, is_comparing, tmp_path):
    node_config = {key: 1e6 if key == "mvu-epsilon" else str(tmp_path / key) for key in keys}
    with trial() if is_comparing else simulation.under_a_local_grid():
        assert_free_refusal(reply_under_a_local_grid(MVUMod(), NONE, node_config))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("place", ["stock", "engine", "strategy"])
@pytest.mark.parametrize("given", ["key", "code", "budget"])
def test_no_node_outside_a_local_grid_answers(place, given, monkeypatch, tmp_path):
    monkeypatch.setattr(simulation, "_strategy_processes", set())
    monkeypatch.setattr(adapter, "is_called_by_the_simulation_engine", lambda: place == "engine")
    if place == "strategy":
        simulation.note_strategy()
    assert simulation.is_simulated({}) == (place != "stock")
    mod, config = {
        "key": (MVUMod(), NONE),
        "code": (MVUMod(terms_from(run_settings(NONE)).mechanism), {}),
        "budget": (MVUMod(GaussianMechanism(9.0), Budget(1e6), ledger=tmp_path / "a.db"), NONE),
    }[given]
    with trial():
        assert_free_refusal(mod(request(), context(run_config=config), never_called))
    assert not list(tmp_path.iterdir())


def test_a_supernode_and_a_check_refuse_even_inside_a_local_grid(monkeypatch):
    with dry_run():
        assert_free_refusal(reply_under_a_local_grid(MVUMod(), NONE))
    monkeypatch.setattr(adapter, "is_called_by_a_supernode", lambda: True)
    assert_free_refusal(reply_under_a_local_grid(MVUMod(), NONE))


def test_a_studys_node_refuses_even_when_it_is_simulated():
    study = NONE | {
        "mvu-epsilon": 1.0,
        "columns.age": "0 to 110",
        "columns.ill": "no, yes",
        "label": "ill",
        "person": "id",
    }
    assert_free_refusal(reply_under_a_local_grid(StudyMod(), study), "A study needs mvu-mechanism")


def test_a_ledger_in_code_refuses_the_baseline_unless_a_comparison_leaves_it_aside(tmp_path):
    mod = MVUMod(ledger=tmp_path / "spend.db")
    assert_free_refusal(reply_under_a_local_grid(mod, NONE), "no ledger can count")
    with trial():
        assert numpy(train_clients(NONE, mod=mod).arrays)["w"] == pytest.approx(CLIPPED_MEAN)
        train_clients({"mvu-epsilon": 1.0, "mvu-rounds": 1}, mod=mod)
    assert not list(tmp_path.iterdir())


def test_a_comparison_leaves_a_real_nodes_ledger_in_force(tmp_path):
    mod = MVUMod(ledger=tmp_path / "spend.db")
    config = {"mvu-epsilon": 1.0, "mvu-rounds": 1}
    with trial():
        replies = [
            reply_under_a_local_grid(
                mod,
                config,
                {"mvu-epsilon": 1.0},
                add_one,
            )
            for _ in "ab"
        ]
    assert payloads(replies[0])
    assert "out of privacy budget" in replies[1].error.reason


def test_the_key_beside_a_mechanism_in_code_is_refused_on_both_sides():
    mechanism = GaussianMechanism(9.0)
    reply = reply_under_a_local_grid(MVUMod(mechanism, Budget(1.0)), NONE)
    assert_free_refusal(reply, "without a mechanism")
    with pytest.raises(ValueError, match="without a mechanism"):
        MVUStrategy.from_run_config(FedAvg(), NONE, mechanism=mechanism)


@pytest.mark.parametrize(
    "sideways",
    [
        *({"mvu-epsilon": epsilon} for epsilon in (math.inf, "inf", "1e999", 1e300, 1e6, math.nan)),
        {"mvu-epsilon": 1e6, "mvu-mechanism": "auto", "mvu-on-top": True},
        *(
            {"mvu-mechanism": name, "mvu-secure-sum": is_secure}
            for name in (
                "None",
                "NONE",
                " none",
                "NoNoise",
                "flwr_mvu.mechanisms.noiseless:NoNoise",
            )
            for is_secure in (False, True)
        ),
    ],
    ids=str,
)
def test_no_other_run_config_takes_a_real_nodes_noise(sideways, tmp_path):
    node_config = {"mvu-epsilon": 8.0, "mvu-ledger": str(tmp_path / "spend.db")}
    config = {"mvu-epsilon": 1.0, "mvu-rounds": 1} | sideways
    reply = reply_under_a_local_grid(MVUMod(), config, node_config)
    assert_free_refusal(reply, "mechanism must" if config["mvu-epsilon"] == 1 else "epsilon")
    assert not list(tmp_path.iterdir())


def test_a_server_without_noise_gets_nothing_from_nodes_whose_run_has_noise():
    grid = LocalGrid(client_app(MVUMod(), handler=never_called), 2, NONE | {"mvu-epsilon": 1.0})
    for node in grid.contexts.values():
        node.run_config["mvu-mechanism"] = "gaussian"
    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), NONE)
    with pytest.raises(RuntimeError, match="another mechanism"):
        strategy.start(grid, record({"w": np.zeros(2)}), 1)


@pytest.mark.parametrize("options", [["--epsilon", "inf"], ["-c", 'mvu-mechanism="none"']])
def test_plan_says_what_the_baseline_is_for(options):
    arguments = ["plan", "--dimension", "1000", *options]
    assert "LocalGrid" in CliRunner().invoke(commands, arguments).stdout
    facts = json.loads(CliRunner().invoke(commands, [*arguments, "--json"]).stdout)
    assert (facts["mechanism"], facts["bytes_per_report"]) == ("none", 4032)


def test_the_baseline_keeps_to_the_planned_reports_as_a_private_run_does():
    rounds = train_clients(NONE | {"mvu-rounds": 4, "mvu-reports": 2}).train_metrics_clientapp
    assert sum(metrics["mvu-payloads"] for metrics in rounds.values()) == 2 * 4
