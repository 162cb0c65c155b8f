"""With the garbage collector off, nothing of a round stays behind."""

import gc
import logging
import tracemalloc
import weakref
from collections import Counter
from types import FrameType

import httpx
import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server.strategy import FedAvg as OlderFedAvg
from flwr.serverapp.strategy import FedAdam, FedAvg, FedAvgM
from flwr.superlink.grid.http_grid import HttpGrid
from torch import nn
from torch.utils.data import TensorDataset

from flwr_mvu import (
    FedAutoStep,
    LegacyMVUStrategy,
    LocalGrid,
    MVUMod,
    MVUStrategy,
    example_evaluation_reply,
    example_gradients_reply,
    example_level_reply,
)
from flwr_mvu.flower import adapter
from tests.flower.fakes import TOY, add_one, record
from tests.flower.server.test_legacy import run as run_older_server

WARM_ROUNDS = 2
ROUNDS = 10
SIZE = 100_000
MODEL_BYTES = 4 * SIZE
RUN = TOY | {"mvu-epsilon": 8.0, "mvu-rounds": ROUNDS}
MEASURED = (4, 7)
"""`FedAutoStep` holds one more model in the last quarter of a run, so these come before that."""
SILOS = {"mvu-examples": 8}
HEAVY = (Message, RecordDict, ArrayRecord, FrameType, np.ndarray, torch.Tensor)


def in_cycles():
    """Return the heavy things that only the garbage collector would free, and all the others."""
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect()
    gc.set_debug(0)
    garbage = gc.garbage[:]
    gc.garbage.clear()
    held = [*garbage, *(each for each in gc.get_referents(*garbage) if type(each) is np.ndarray)]
    heavy = [each for each in held if issubclass(type(each), HEAVY)]
    return Counter(map(described, heavy)), Counter(map(described, garbage))


def described(thing):
    code = thing.f_code if type(thing) is FrameType else None
    return code.co_qualname if code else type(thing).__name__


@pytest.fixture(autouse=True)
def no_collector():
    logging.disable()  # pytest would keep each record, with its exception.
    gc.disable()
    yield
    gc.unfreeze()
    gc.enable()
    logging.disable(logging.NOTSET)
    tracemalloc.stop()


class Watcher:
    """Looks at what the rounds after the first have left, in cycles and anywhere else."""

    def __call__(self, number, *_):
        if number == WARM_ROUNDS:
            gc.freeze()  # What the imports and the first rounds have left is not looked at.
            tracemalloc.start()
        elif number == MEASURED[0]:
            self.before = tracemalloc.get_traced_memory()[0]
        elif number == MEASURED[1]:
            self.growth = tracemalloc.get_traced_memory()[0] - self.before
            tracemalloc.stop()
            self.heavy, self.garbage = in_cycles()

    def check(self):
        assert not self.heavy, self.garbage
        assert self.growth < MODEL_BYTES


def check_flat(client, inner, config, arrays):
    watcher = Watcher()
    strategy = MVUStrategy.from_run_config(inner, RUN | config)
    result = strategy.start(LocalGrid(client, 2, RUN | config), arrays, ROUNDS, evaluate_fn=watcher)
    assert result.train_metrics_clientapp[ROUNDS]["mvu-payloads"] == 2
    watcher.check()


def app(train, evaluate=None, **options):
    client = ClientApp(mods=[MVUMod(**options)])
    client.train()(train)
    if evaluate:
        client.evaluate()(evaluate)
    return client


def zeros():
    return record({"w": np.zeros(SIZE, np.float32)})


class Saving(FedAvg):
    def aggregate_train(self, server_round, replies):
        return super().aggregate_train(server_round, replies)


@pytest.mark.parametrize("kind", [FedAvg, FedAvgM, FedAdam, FedAutoStep, Saving])
def test_clients_under_each_optimiser(kind):
    def train(message, context):
        assert len(message.content.array_records) == 1
        return add_one(message, context)

    check_flat(app(train), kind(fraction_evaluate=0.0), {"mvu-mechanism": "mvu"}, zeros())


@pytest.mark.parametrize(
    "config", [{"mvu-download-bits": 2}, {"mvu-secure-sum": True, "mvu-colluders": 0}]
)
def test_silos_with_a_failing_row_a_ledger_and_a_checkpoint(config, tmp_path):
    def gradient(weights, example):
        return {"w": weights["w"] + 1 / example}

    client = app(
        lambda message, _: example_gradients_reply(message, gradient, [0, 1, 2]),
        ledger=tmp_path / "spend.db",
    )
    config = config | SILOS | {"mvu-checkpoint": str(tmp_path / "run.npz")}
    check_flat(client, FedAutoStep(fraction_evaluate=0.0), config, zeros())


def test_a_handler_whose_exact_evaluation_fails_in_every_round():
    def evaluate(message, _):
        raise OSError("No test set.")

    check_flat(app(add_one, evaluate), FedAvg(), {"mvu-mechanism": "mvu"}, zeros())


class Product(nn.Linear):
    """Its backward pass has no lanes."""

    def forward(self, inputs):
        return super().forward(inputs) * self.bias.expand(len(inputs), 2).prod(1, keepdim=True)


@pytest.mark.parametrize("kind", [nn.Linear, Product])
def test_a_torch_model_with_a_bad_label_and_a_private_evaluation(kind):
    rows = TensorDataset(torch.ones(8, 5), torch.tensor([0, 1, 0, 1, 0, 1, 0, 7]))
    client = app(
        lambda message, _: example_level_reply(message, kind(5, 2), nn.CrossEntropyLoss(), rows),
        lambda message, _: example_evaluation_reply(message, kind(5, 2), rows, scores="logits"),
    )
    config = SILOS | {"mvu-evaluation-share": 0.3, "mvu-evaluations": ROUNDS}
    check_flat(client, FedAutoStep(), config, ArrayRecord(kind(5, 2).state_dict()))


def test_flowers_views_still_check_their_values_and_write_through():
    content = RecordDict()
    view = content.array_records
    view["model"] = ArrayRecord()
    assert list(content) == ["model"]
    with pytest.raises(TypeError, match="Expected `ArrayRecord`"):
        view["config"] = ConfigRecord()


def test_flowers_older_server():
    class Client(NumPyClient):
        def fit(self, parameters, config):
            return [parameters[0] + 1], 1, {}

    watcher = Watcher()
    model = ndarrays_to_parameters([np.zeros(SIZE, np.float32)])
    inner = OlderFedAvg(fraction_evaluate=0.0, initial_parameters=model, evaluate_fn=watcher)
    config = RUN | {"mvu-mechanism": "mvu"}
    client = ClientApp(lambda context: Client().to_client(), [MVUMod()])
    run_older_server(LegacyMVUStrategy.from_run_config(inner, config), [client] * 2, ROUNDS, config)
    watcher.check()


@pytest.mark.parametrize("is_polled_by_us", [False, True])
def test_a_real_grid_frees_each_response_once_we_poll_it(is_polled_by_us):
    responses = []

    def respond(request):
        response = httpx.Response(200, stream=httpx.ByteStream(b""))
        responses.append(weakref.ref(response))
        return response

    grid = HttpGrid(insecure=True, token="token")
    grid._runtime_client._client = httpx.Client(transport=httpx.MockTransport(respond))
    if is_polled_by_us:
        assert adapter.hasten(grid)
    assert grid.get_node_ids() == []
    assert [each() is None for each in responses] == [is_polled_by_us]
