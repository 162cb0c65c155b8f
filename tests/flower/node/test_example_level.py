from contextvars import Context

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord
from flwr.serverapp.strategy import FedAvg
from opacus import GradSampleModule
from opacus.layers import DPLSTM
from torch import nn
from torch.nn.functional import cross_entropy

from flwr_mvu import (
    Budget,
    GaussianMechanism,
    MVUMechanism,
    MVUMod,
    MVUStrategy,
    example_level_reply,
)
from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.vision.splits import silo_rows
from tests.flower.fakes import Grid, add_one, client_app, context, never_called, payloads, request
from tests.per_example.probe import model_request, sum_of

BUDGET, CLIP, BATCHES = Budget(3), 0.1, 4
MECHANISM = MVUMechanism.for_budget(BUDGET, 1, CLIP, adjacency="add-remove", batch_size=10)
torch.manual_seed(0)
DATA = [(torch.randn(30), index % 3) for index in range(40)]


class Mixing(nn.Linear):
    """Would let each example move every other's gradient, if it ever saw a batch."""

    def forward(self, x):
        return super().forward(x + 100 * x.mean(dim=0))


class Branching(nn.Linear):
    def forward(self, x):
        return super().forward(x if x.sum() > 0 else -x)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.lstm = nn.Embedding(2, 4), DPLSTM(4, 3, batch_first=True)

    def forward(self, x):
        return self.lstm(self.embed((x[:, :5] > 0).long()))[0][:, -1]


def silo(model, data, **options):
    return lambda message, _: example_level_reply(message, model, cross_entropy, data, **options)


@pytest.mark.parametrize("with_ids", [False, True])
@pytest.mark.parametrize("kind", [nn.Linear, Mixing, Branching])
@pytest.mark.parametrize(
    "extra", [torch.ones(30), torch.full((30,), 1e30), torch.full((30,), np.nan)]
)
def test_one_example_moves_one_batchs_encoder_input_by_at_most_the_clip_norm(
    monkeypatch, with_ids, kind, extra
):
    model, seen = kind(30, 3), []
    nn.init.zeros_(model.weight)

    def spy(self, vector, factor, header):
        pipeline = self.pipeline(len(vector))
        [(values, scale)] = pipeline.map_channel_inputs(
            lambda *pair: pair, vector, factor, Header(b"", 0, 1, 0)
        )
        seen.append((values * scale).clip(-pipeline.channel.reach, pipeline.channel.reach))
        return pipeline.encode(vector, factor, header)

    monkeypatch.setattr(MVUMechanism, "_encode", spy)
    for data, ids in [(DATA, [*range(40)]), ([(extra, 1), *DATA], ["new", *range(40)])]:
        mod, where = MVUMod(MECHANISM, BUDGET, batches=BATCHES), context()
        for _ in range(BATCHES):
            handler = silo(model, data, ids=ids if with_ids else None, physical_batch_size=3)
            assert mod(model_request(model), where, handler).has_content()
    moves = np.sort(np.linalg.norm(np.subtract(seen[:BATCHES], seen[BATCHES:]), axis=1))
    assert moves[:-1].max() < 1e-5
    assert moves[-1] == pytest.approx(0 if extra.isnan().any() else 1, abs=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        nn.Sequential(nn.Linear(30, 8), nn.GroupNorm(2, 8), nn.Tanh(), nn.Linear(8, 3)),
        nn.Sequential(nn.Unflatten(1, (1, 5, 6)), nn.Conv2d(1, 3, (5, 6)), nn.Flatten()),
        Recurrent(),
    ],
)
@pytest.mark.filterwarnings("ignore:Full backward hook")
def test_clipped_sum_matches_opacus(model):
    names = list(model.state_dict())
    ours = sum_of(model, cross_entropy, DATA, clip_norm=0.5)
    inputs, targets = torch.utils.data.default_collate(DATA)
    cross_entropy(GradSampleModule(model)(inputs), targets).backward()
    state = model.state_dict(keep_vars=True)
    last = {id(state[name]): name for name in names}.values()  # DPLSTM lists each weight twice.
    rows = torch.cat([state[n].grad_sample.flatten(1) * (n in last) for n in names], dim=1)
    expected = (rows * (0.5 / rows.norm(dim=1, keepdim=True)).clamp(max=1)).sum(dim=0)
    assert ours == pytest.approx(expected.numpy(), abs=2e-3)


def test_frozen_arrays_get_zeros():
    model = nn.Linear(30, 3)
    model.bias.requires_grad = False
    total = sum_of(model, cross_entropy, DATA)
    assert abs(total[-3:]).max() < 0.001 < np.median(abs(total[:-3]))


def test_an_empty_batch_is_a_normal_report():
    model = nn.Linear(30, 3)
    reply = MVUMod(MECHANISM)(model_request(model), context(), silo(model, []))
    assert len(payloads(reply)[0]) == MECHANISM.payload_bytes(dimension=93)


def test_a_reply_that_came_another_way_is_refused():
    model = nn.Linear(30, 3)
    assert "must use example_level" in MVUMod(MECHANISM)(request(), context(), add_one).error.reason
    reply = MVUMod(GaussianMechanism(1.0))(model_request(model), context(), silo(model, DATA))
    assert "add-remove" in reply.error.reason


class Augmented(list):
    def __getitem__(self, index):
        return torch.randn(30), 0


@pytest.mark.parametrize(
    ("model", "data", "cause"),
    [
        (nn.Sequential(nn.Linear(30, 3), nn.BatchNorm1d(3)), [], "GroupNorm"),
        (nn.Linear(30, 3), Augmented(DATA), "Pass ids"),
        (nn.Linear(30, 3), [(1, 2, 3)], "pair"),
    ],
)
def test_unsafe_models_and_data_are_refused(model, data, cause, caplog):
    mod = MVUMod(MECHANISM, batches=2)
    assert mod(model_request(model), context(), silo(model, data)).has_error()
    assert cause in caplog.text


def test_the_schedule_survives_restarts_and_a_repeated_round_pays_again(tmp_path):
    model, read = nn.Linear(30, 3), []

    class Watched(list):
        def __getitem__(self, index):
            read.append(index)
            return DATA[index]

    def restarted_node(handler):
        mod = MVUMod(MECHANISM, BUDGET, batches=BATCHES, ledger=tmp_path / "ledger.db")
        return mod(model_request(model), context(), handler)

    for _ in range(BATCHES):
        assert restarted_node(silo(model, Watched(DATA), ids=[*range(40)])).has_content()
    assert sorted(read) == list(range(40))
    assert "out of privacy budget" in restarted_node(never_called).error.reason


def test_two_processes_cannot_both_send_a_batch(tmp_path):
    model, mod = nn.Linear(30, 3), MVUMod(MECHANISM, batches=BATCHES, ledger=tmp_path / "ledger.db")

    def overtaken(message, where):
        assert Context().run(mod, model_request(model), context(), silo(model, DATA)).has_content()
        return silo(model, DATA)(message, where)

    assert "another process" in mod(model_request(model), context(), overtaken).error.reason


def test_the_server_steps_by_the_mean_sum_over_the_public_divisor():
    mechanism, model = GaussianMechanism(1e-4, 99.0, "add-remove", batch_size=50), nn.Linear(30, 3)
    inputs, targets = torch.utils.data.default_collate(DATA)
    [gradient] = torch.autograd.grad(cross_entropy(model(inputs), targets), model.bias)
    expected = (model.bias - gradient * 40 / 50).detach().numpy()
    grid = Grid([client_app(MVUMod(mechanism), handler=silo(model, DATA))] * 2)
    strategy = MVUStrategy(FedAvg(fraction_evaluate=0.0), mechanism)
    result = strategy.start(grid, ArrayRecord(model.state_dict()), 1)
    assert result.arrays["bias"].numpy() == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize(("split", "skewed"), [("even", False), ("dirichlet", True)])
def test_splits_are_disjoint_and_complete(split, skewed):
    labels = np.arange(1000) % 10
    shares = silo_rows(labels, 5, split, 0.1)
    assert sorted(np.concatenate(shares)) == list(range(1000))
    assert (max(np.bincount(labels[rows], minlength=1).max() for rows in shares) > 60) == skewed
