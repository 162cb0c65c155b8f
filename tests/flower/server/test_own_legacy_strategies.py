"""Strategies of the older API, and what apps write in subclasses, against plain Flower."""

from collections import Counter

import numpy as np
import pytest
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import FitIns, ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import Server, SimpleClientManager
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.criterion import Criterion
from flwr.server.strategy import FedAdagrad, FedAdam, FedAvg, FedAvgM, FedProx, FedYogi
from flwr.server.strategy.aggregate import aggregate, aggregate_median

from flwr_mvu import LegacyMVUStrategy, LocalGrid, MVUMod
from tests.flower.server.test_own_strategies import QUIET, ROUNDS

# A weight, a frozen layer, and a counter.
MODEL = [np.float32([[0.5, -0.2], [0.05, 1.0]]), np.float32([0.3, 0.7, 0.2]), np.array([3])]
WITH_STATISTICS = [MODEL[0], MODEL[1], np.zeros(2), np.ones(2), np.array(0)]


class Client(NumPyClient):
    def __init__(self, node, asked):
        self.node = node
        self.asked = asked

    def fit(self, parameters, config):
        self.asked["fit", config["round"]] += 1
        goal = 2.0 if config.get("alike") else 1.0 + self.node / 4
        rate = 0.5 / (1 + config.get("proximal_mu", 0))
        parameters[0] = parameters[0] + np.float32(rate) * (goal - parameters[0])
        if len(parameters) == len(WITH_STATISTICS):
            parameters[2:4] = [(array + self.node / 100) / 2 for array in parameters[2:4]]
        return parameters, 1, {}

    def evaluate(self, parameters, config):
        self.asked["evaluate"] += 1
        return 1.0, 1, {}


def built(kind, model=MODEL):
    options = {}
    if issubclass(kind, FedAvgM):
        options = {"server_momentum": 0.6, "server_learning_rate": 0.8}
    elif issubclass(kind, FedAdam | FedYogi | FedAdagrad):
        options = {"tau": 1e-3}
    elif kind is FedProx:
        options = {"proximal_mu": 1.0}
    return kind(
        fraction_evaluate=0.0,
        initial_parameters=ndarrays_to_parameters(model),
        on_fit_config_fn=lambda number: {"round": number, "alike": kind is Schedule},
        **options,
    )


def run(strategy, manager_class=SimpleClientManager):
    asked = Counter()
    mods = [MVUMod(QUIET)] if isinstance(strategy, LegacyMVUStrategy) else []
    grid = LocalGrid(ClientApp(lambda where: Client(where.node_id, asked).to_client(), mods), 4)
    manager = manager_class()
    for node in grid.get_node_ids():
        manager.register(GridClientProxy(node, grid, 1))
    server = Server(client_manager=manager, strategy=strategy)
    server.set_max_workers(1)
    server.fit(ROUNDS, None)
    return parameters_to_ndarrays(server.parameters), asked


def private(inner, **options):
    return LegacyMVUStrategy(inner, QUIET, exclude=["1"], **options)


class Schedule(FedAvg):
    def configure_fit(self, server_round, parameters, client_manager):
        self.fraction_fit = server_round / 4
        self.min_fit_clients = 1
        return super().configure_fit(server_round, parameters, client_manager)

    def configure_evaluate(self, server_round, parameters, client_manager):
        self.fraction_evaluate = 0.75 * (server_round % 2 == 0)
        return super().configure_evaluate(server_round, parameters, client_manager)


class Even(Criterion):
    def select(self, client):
        return int(client.cid) % 2 == 0


class OwnChoice(FedAvg):
    def configure_fit(self, server_round, parameters, client_manager):
        clients = client_manager.sample(2, criterion=Even())
        if server_round == 2:
            clients = [client_manager.all()["5"]]
        return [(client, FitIns(parameters, {"round": server_round})) for client in clients]


class Both(FedProx, FedAdam):
    def __init__(self, **options):
        FedAdam.__init__(self, **options)
        self.proximal_mu = 0.5


class OwnMomentum(FedAvg):
    speed = None

    def configure_fit(self, server_round, parameters, client_manager):
        self.before = parameters_to_ndarrays(parameters)
        return super().configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(self, server_round, results, failures):
        mean = aggregate([(parameters_to_ndarrays(r.parameters), 1) for _, r in results])
        speed = self.speed or [0] * len(mean)
        self.speed = [0.8 * s + m - b for s, m, b in zip(speed, mean, self.before, strict=True)]
        return ndarrays_to_parameters(list(map(np.add, self.before, self.speed))), {}


class PrunesOnTheWayDown(FedAdam):
    def configure_fit(self, server_round, parameters, client_manager):
        weight, *others = parameters_to_ndarrays(parameters)
        sent = ndarrays_to_parameters([np.tril(weight), *others])
        return super().configure_fit(server_round, sent, client_manager)


class ChangesTheResult(FedAvgM):
    def aggregate_fit(self, server_round, results, failures):
        parameters, metrics = super().aggregate_fit(server_round, results, failures)
        weight, *others = parameters_to_ndarrays(parameters)
        return ndarrays_to_parameters([weight.clip(-1, 1.2), *others]), metrics


class ReadsAdamsState(FedAdam):
    def aggregate_fit(self, server_round, results, failures):
        parameters, metrics = super().aggregate_fit(server_round, results, failures)
        pairs = zip(parameters_to_ndarrays(parameters), self.m_t, strict=True)
        return ndarrays_to_parameters([x + m for x, m in pairs]), metrics


class FirstTwo(SimpleClientManager):
    def sample(self, num_clients, min_num_clients=None, criterion=None):
        return list(self.clients.values())[:2]


FLOWERS = [FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad, FedProx]
OWN = [Schedule, OwnChoice, Both, OwnMomentum, PrunesOnTheWayDown, ChangesTheResult]


@pytest.mark.parametrize(
    ("kind", "manager"),
    [*((k, SimpleClientManager) for k in (*FLOWERS, *OWN, ReadsAdamsState)), (FedAvg, FirstTwo)],
)
def test_a_strategy_matches_plain_flower(kind, manager):
    plain, plainly_asked = run(built(kind), manager)
    model, asked = run(private(built(kind)), manager)
    assert asked == plainly_asked
    assert [array.dtype for array in model] == [array.dtype for array in MODEL]
    assert model[2] == MODEL[2]  # Plain Flower's mean rounds a counter down to 0.
    for array, expected in zip(model[:2], plain[:2], strict=True):
        assert array == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("kind", [FedAvgM, FedAdam, OwnMomentum, ReadsAdamsState])
def test_running_statistics_are_averaged_under_every_optimiser(kind):
    plain, _ = run(built(FedAvg, WITH_STATISTICS))
    model, _ = run(private(built(kind, WITH_STATISTICS), include_running_stats=True))
    assert np.array(model[2:4]) == pytest.approx(np.array(plain[2:4]), abs=5e-3)


def test_a_median_of_the_results_is_refused():
    class Robust(FedAvg):
        def aggregate_fit(self, server_round, results, failures):
            models = [(parameters_to_ndarrays(result.parameters), 1) for _, result in results]
            return ndarrays_to_parameters(aggregate_median(models)), {}

    with pytest.raises(ValueError, match="individual updates"):
        private(built(Robust))
