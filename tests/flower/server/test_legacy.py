"""NumPyClient apps, under Flower's own older server loop."""

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import arrays_size_mod
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import Server, SimpleClientManager
from flwr.server import strategy as flower
from flwr.server.compat.grid_client_proxy import GridClientProxy

from flwr_mvu import LegacyMVUStrategy, MVUMod, MVUStrategy
from tests.flower.fakes import NEARLY_EXACT, Grid, after_the_hello, context

# A weight, a scalar, and BatchNorm's mean, variance and step count.
MODEL = [np.zeros((2, 2), np.float32), np.array(1.0), np.zeros(2), np.ones(2), np.array(0)]
STATISTICS = ["2", "3"]


class Client(NumPyClient):
    def get_parameters(self, config):
        return MODEL

    def fit(self, parameters, config):
        return [np.asarray(array + config["step"]) for array in parameters], 0, {"secret": 42}

    def evaluate(self, parameters, config):
        return 0.25, 5, {}


class Untouchable(NumPyClient):
    def fit(self, parameters, config):
        pytest.fail("A client without the mod must get no model.")

    evaluate = fit


def app(*mods):
    return ClientApp(lambda context: Client().to_client(), list(mods))


def inner(kind=flower.FedAvg, **options):
    return kind(
        initial_parameters=ndarrays_to_parameters(MODEL),
        on_fit_config_fn=lambda _: {"step": 1},
        fit_metrics_aggregation_fn=lambda metrics: {"secret": metrics[0][1]["secret"]},
        **options,
    )


def run(strategy, apps, rounds, run_config=None):
    grid, manager = Grid(apps, run_config), SimpleClientManager()
    for node in grid.apps:
        manager.register(GridClientProxy(node, grid, 1))
    server = Server(client_manager=manager, strategy=strategy)
    # Real nodes share no process. In Python 3.11, threads that read arrays at once can fail.
    server.set_max_workers(1)
    history, _ = server.fit(rounds, None)
    return parameters_to_ndarrays(server.parameters), history


@pytest.mark.parametrize(
    ("kind", "options", "moved"),
    [
        (flower.FedAvg, {}, 2),
        (flower.FedAvgM, {"server_momentum": 0.5}, 2.5),
        (flower.FedAdagrad, {"eta": 1.0}, 1 + 0.5**0.5),
        (flower.FedAdam, {"eta": 1.0}, 0.742 + 0.636 * 1.347),
        (flower.FedYogi, {"eta": 1.0, "tau": 1e-9}, 1 + 0.19 / 0.02**0.5),
    ],
)
def test_numpy_clients_train_privately(kind, options, moved):
    strategy = LegacyMVUStrategy(inner(kind, **options), NEARLY_EXACT, exclude=STATISTICS)
    model, history = run(strategy, [app(MVUMod(NEARLY_EXACT))] * 2, 2)
    assert [(a.shape, a.dtype) for a in model] == [(a.shape, a.dtype) for a in MODEL]
    assert model[0] == pytest.approx(np.full((2, 2), moved), abs=0.02)
    assert all(np.array_equal(*pair) for pair in zip(model[2:], MODEL[2:], strict=True))
    assert history.metrics_distributed_fit["mvu-upload-bytes"] == [(1, 104), (2, 104)]
    assert "secret" not in history.metrics_distributed_fit
    assert history.losses_distributed == [(1, 0.25), (2, 0.25)]


def test_training_stops_at_the_budget_and_a_node_without_the_mod_gets_no_model(caplog):
    config = {"mvu-exclude": "2, 3", "mvu-epsilon": 3.0, "mvu-reports": 2}
    unguarded = ClientApp(lambda context: Untouchable().to_client())
    strategy = LegacyMVUStrategy.from_run_config(inner(), config)
    metrics = run(strategy, [app(MVUMod())] * 2 + [unguarded], 4, config)[1].metrics_distributed_fit
    assert metrics["mvu-payloads"] == [(1, 2), (2, 2)]
    assert metrics["mvu-raw-updates"] == metrics["mvu-dropped"] == [(1, 0), (2, 0)]
    assert "Node 12: It has not shown that it has MVUMod" in caplog.text
    with pytest.raises(RuntimeError, match="has not shown that it has MVUMod"):
        run(LegacyMVUStrategy.from_run_config(inner(), config), [unguarded] * 2, 4, config)
    metrics = run(
        LegacyMVUStrategy.from_run_config(inner(), config), [app(MVUMod())] * 2, 4, config
    )
    assert 2.94 <= metrics[1].metrics_distributed_fit["mvu-epsilon"][-1][1] <= 3


def test_get_parameters_is_blocked():
    message = Message(RecordDict({"getparametersins.config": ConfigRecord()}), 7, "get_parameters")
    assert app()(message, context()).has_content()
    assert "arrays" in app(MVUMod(NEARLY_EXACT))(message, context()).error.reason


def test_mistakes_name_their_cure():
    with pytest.raises(ValueError, match="LegacyMVUStrategy"):
        MVUStrategy(inner(), NEARLY_EXACT)
    with pytest.raises(ValueError, match="initial_parameters"):
        LegacyMVUStrategy(flower.FedAvg(), NEARLY_EXACT, exclude=STATISTICS)
    with pytest.raises(ValueError, match="individual updates"):
        LegacyMVUStrategy(inner(flower.FedMedian), NEARLY_EXACT, exclude=STATISTICS)


def test_a_subclass_adds_a_metric_and_saves_the_whole_model():
    class Saving(flower.FedAvgM):
        def aggregate_fit(self, server_round, results, failures):
            parameters, metrics = super().aggregate_fit(server_round, results, failures)
            self.saved = parameters_to_ndarrays(parameters)
            return parameters, metrics | {"round": server_round}

    strategy = inner(Saving, server_momentum=0.5)
    nodes = [app(arrays_size_mod, MVUMod(NEARLY_EXACT))] * 2
    model, history = run(LegacyMVUStrategy(strategy, NEARLY_EXACT, exclude=STATISTICS), nodes, 2)
    assert all(np.array_equal(*pair) for pair in zip(strategy.saved, model, strict=True))
    assert history.metrics_distributed_fit["round"] == [(1, 1), (2, 2)]


@pytest.mark.parametrize("accept", [True, False])
def test_accept_failures_is_honoured(accept):
    strategy = LegacyMVUStrategy(inner(accept_failures=accept), NEARLY_EXACT, exclude=STATISTICS)
    model, _ = run(strategy, [app(MVUMod(NEARLY_EXACT)), after_the_hello(app(MVUMod()))], 1)
    assert model[0] == pytest.approx(np.full((2, 2), float(accept)), abs=0.01)


def test_a_failure_counts_once_and_a_run_of_failures_stops():
    strategy = LegacyMVUStrategy(inner(), NEARLY_EXACT, exclude=STATISTICS)
    metrics = run(strategy, [app(MVUMod(NEARLY_EXACT)), after_the_hello(app(MVUMod()))], 1)[
        1
    ].metrics_distributed_fit
    assert (metrics["mvu-dropped"], metrics["mvu-missing"]) == ([(1, 1)], [(1, 0)])
    with pytest.raises(RuntimeError, match="lacks mvu-epsilon"):
        run(LegacyMVUStrategy(inner(), NEARLY_EXACT, exclude=STATISTICS), [app(MVUMod())] * 2, 1)


def test_the_index_mechanism_is_chosen_and_counted_as_pure():
    config = {"mvu-exclude": "2, 3"}
    config |= {"mvu-mechanism": "auto", "mvu-epsilon": 8, "mvu-delta": 0, "mvu-reports": 1}
    strategy = LegacyMVUStrategy.from_run_config(inner(), config)
    metrics = run(strategy, [app(MVUMod())] * 2, 2, config)[-1].metrics_distributed_fit
    assert [value for _, value in metrics["mvu-pure-epsilon"]] == pytest.approx([8])
    assert metrics["mvu-upload-bytes"] == [(1, 72)]
