"""One example moves a sum by at most the clip norm, whatever ordinary code does."""

import random

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from flwr_mvu import MVUMod, example_gradients_reply, example_level_reply
from flwr_mvu.per_example.draws import insecure_fixed_draws
from tests.flower.fakes import context
from tests.per_example.probe import decoded_sum, model_request, quiet, sum_of

SLACK = 1.005  # Covers the probe's noise.
HISTORY = []
MODULE_RNG = np.random.default_rng(0)


def seed_all(seed=42):
    torch.manual_seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)
    MODULE_RNG.bit_generator.state = np.random.default_rng(seed).bit_generator.state


def rows(count, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [(torch.randn(6, generator=generator), index % 3) for index in range(count)]


def mlp(*middle):
    return nn.Sequential(nn.Linear(6, 8), *middle, nn.Linear(8, 3))


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class TiedMaxNorm(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.out = nn.Embedding(30, 8, max_norm=1.0), nn.Linear(8, 30, bias=False)
        self.out.weight = self.embed.weight
        self.embed.weight.data *= 10

    def forward(self, x):
        return self.out(self.embed((x[:, 0].abs() * 10).long().clamp(0, 29)))[:, :3]


class Constrained(nn.Linear):
    def forward(self, x):
        self.weight.data = self.weight.data * x.abs().max()
        return super().forward(x)


class Remembering(nn.Linear):
    """Carries a state from call to call, as a stateful RNN does."""

    hidden = None

    def forward(self, x):
        x = x if self.hidden is None else x + 3 * self.hidden
        self.hidden = x.detach().tanh()
        return super().forward(x)


class Reseeding(nn.Linear):
    def forward(self, x):
        torch.manual_seed(0)
        return super().forward(F.dropout(x))


class RunningLoss(nn.Module):
    def __init__(self, through_data=False):
        super().__init__()
        self.register_buffer("centre", torch.zeros(3))
        self.through_data = through_data

    def forward(self, outputs, targets):
        value = F.cross_entropy(outputs[:, :3] - self.centre, targets)
        (self.centre.data if self.through_data else self.centre).add_(outputs[0, :3].detach())
        return value


def with_a_global(outputs, targets):
    value = F.cross_entropy(outputs, targets) * (-1) ** len(HISTORY)
    HISTORY.append(1)
    return value


def with_a_closure():
    last = 1.0

    def loss(outputs, targets):
        nonlocal last
        value = F.cross_entropy(outputs, targets) * last
        last = float(outputs[0, 0].sign())
        return value

    return loss


class Flipped:
    """Negates an input when `coin` says so."""

    def __init__(self, data, coin):
        self.data, self.coin, self.reads = data, coin, 0
        self.rng, self.own = np.random.default_rng(1), random.Random(1)
        self.generator = torch.Generator().manual_seed(1)

    def __len__(self):
        return len(self.data)

    def __getitem__(self, index):
        self.reads += 1
        x, y = self.data[index]
        return (-x if self.coin(self) else x), y


MODELS = {
    "plain": lambda: mlp(nn.ReLU(inplace=True)),
    "dropout": lambda: mlp(nn.Dropout(0.5)),
    "noise": lambda: mlp(Apply(lambda x: x + torch.randn_like(x))),
    "python layer drop": lambda: mlp(Apply(lambda x: x if random.random() < 0.5 else -x)),
    "batch mean": lambda: mlp(Apply(lambda x: x + 100 * x.mean(dim=0))),
    "branch": lambda: mlp(Apply(lambda x: x if x.sum() > 0 else -x)),
    "instance norm": lambda: mlp(nn.Unflatten(1, (2, 4)), nn.InstanceNorm1d(2), nn.Flatten()),
    "spectral norm": lambda: mlp(nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8))),
    "tied max_norm": TiedMaxNorm,
    "weight.data": lambda: Constrained(6, 3),
    "hidden state": lambda: Remembering(6, 3),
    "seeds itself": lambda: Reseeding(6, 3),
}
LOSSES = {
    "plain": lambda: F.cross_entropy,
    "weighted": lambda: nn.CrossEntropyLoss(torch.tensor([1.0, 9, 3])),
    "buffer": RunningLoss,
    "buffer.data": lambda: RunningLoss(through_data=True),
    "global": lambda: with_a_global,
    "closure": with_a_closure,
}
RANDOM_COINS = {
    "torch": lambda _: torch.rand(()) < 0.5,
    "numpy": lambda _: np.random.rand() < 0.5,  # noqa: NPY002
    "python": lambda _: random.random() < 0.5,
    "own numpy": lambda data: data.rng.random() < 0.5,
    "own python": lambda data: data.own.random() < 0.5,
    "own torch": lambda data: torch.rand((), generator=data.generator) < 0.5,
    "module's": lambda _: MODULE_RNG.random() < 0.5,
}
COINS = RANDOM_COINS | {"none": lambda _: False, "counter": lambda data: data.reads % 2}
EXTRAS = [(torch.ones(6), 1), (torch.full((6,), 1e30), 0), (torch.full((6,), np.nan), 2)]
EXTRAS += [(torch.ones(6), 99), (torch.ones(7), 0), None]


def move(model, loss, data, extra, coin="none", seed=0, position=0):
    """Return how far `extra` moves the sum."""
    sums = []
    for examples in (data, [*data[:position], extra, *data[position:]]):
        torch.manual_seed(seed)
        built = MODELS[model](), LOSSES[loss](), Flipped(examples, COINS[coin])
        HISTORY.clear()
        sums.append(sum_of(*built, before=lambda: seed_all(seed)))
    return np.linalg.norm(sums[0] - sums[1])


@settings(max_examples=150)
@given(
    model=st.sampled_from(list(MODELS)),
    loss=st.sampled_from(list(LOSSES)),
    coin=st.sampled_from(list(COINS)),
    extra=st.sampled_from(EXTRAS),
    seed=st.integers(0, 2**31),
    position=st.integers(0, 30),
)
def test_given_the_examples_seeds_one_example_moves_the_sum_by_at_most_the_clip_norm(
    model, loss, coin, extra, seed, position
):
    """The proof couples the two sums by giving each example the same seed in both."""
    with insecure_fixed_draws(seed):
        assert move(model, loss, rows(30, seed), extra, coin, seed, position) <= SLACK


@pytest.mark.parametrize(
    ("model", "loss", "coin"),
    [(name, "plain", "none") for name in ("tied max_norm", "weight.data", "hidden state")]
    + [("plain", name, "none") for name in ("buffer", "buffer.data", "global", "closure")]
    + [("plain", "plain", "counter")],
)
def test_no_state_passes_between_examples(model, loss, coin):
    assert 0.01 < move(model, loss, rows(200), (torch.full((6,), 2.85), 1), coin) <= SLACK


def heads(model, data):
    """Each example's gradient is 1 on a coordinate of its own, or else negative or zero."""
    nn.init.ones_(model[-1].weight)
    return sum_of(model, lambda out, _: out.sum(), data, before=seed_all)[-256:] > 0.5


@pytest.mark.parametrize("source", [*RANDOM_COINS, "dropout"])
def test_no_seed_decides_an_examples_chances(source):
    """Two seeded runs must agree on half of 256 coins. The false-alarm rate is under 1e-9."""

    def run():
        data = [(row, 0) for row in torch.eye(256)]
        first = nn.Dropout(0.5) if source == "dropout" else nn.Identity()
        model = nn.Sequential(first, nn.Linear(256, 1, bias=False))
        return heads(model, Flipped(data, COINS.get(source, COINS["none"])))

    assert abs((run() == run()).sum() - 128) < 54


def test_the_apps_own_streams_and_logs_are_given_back():
    losses = []

    def loss(outputs, targets):
        assert not losses
        losses.append(F.cross_entropy(outputs, targets).item())
        return F.cross_entropy(outputs, targets)

    for expected in (5, 10):
        sum_of(mlp(nn.Dropout()), loss, rows(5), before=seed_all)
        assert len(losses) == expected
    after = torch.rand(()), np.random.rand(), random.random()  # noqa: NPY002
    seed_all()
    assert after == (torch.rand(()), np.random.rand(), random.random())  # noqa: NPY002


def test_a_data_set_keeps_what_it_loads_but_not_what_it_counts():
    class Lazy:
        def __init__(self):
            self.table, self.scale, self.is_open, self.vocabulary = None, None, False, {}

        def __len__(self):
            return 20

        def __getitem__(self, index):
            if not self.is_open:
                loads.append(1)
                self.table, self.scale, self.is_open = torch.ones(9000, 6), 1.0, True
            return self.table[index] * self.scale, self.vocabulary.setdefault(
                index, len(self.vocabulary)
            )

    loads, model = [], mlp()
    expected = sum_of(model, F.cross_entropy, [(torch.ones(6), 0)] * 20)
    assert sum_of(model, F.cross_entropy, Lazy()) == pytest.approx(expected, abs=0.002)
    assert loads == [1]


def test_a_large_frozen_tensor_is_put_back():
    table = nn.Embedding(9000, 6).requires_grad_(False)
    before = table.weight.clone()
    model = nn.Sequential(Apply(lambda x: F.embedding(x, table.weight, max_norm=0.1)), mlp())
    sum_of(model, F.cross_entropy, [(torch.tensor(3), 0)])
    assert table.weight.equal(before)


def test_a_gradient_function_that_forgets_zero_grad_passes_nothing_on():
    model = nn.Linear(6, 3)

    def gradient(_, example):
        F.cross_entropy(model(example[0]), torch.tensor(example[1])).backward()
        return {name: parameter.grad for name, parameter in model.named_parameters()}

    total = decoded_sum(
        model_request(model), lambda m, _: example_gradients_reply(m, gradient, rows(9))
    )
    assert total == pytest.approx(sum_of(model, F.cross_entropy, rows(9)), abs=0.001)


def reply_with(data, batches, ids=None):
    model = mlp()
    return MVUMod(quiet(), batches=batches)(
        model_request(model),
        context(),
        lambda message, _: example_level_reply(message, model, F.cross_entropy, data, ids=ids),
    )


@pytest.mark.parametrize("make_id", [object, lambda: str(object()), lambda: ("a", object()), set])
def test_ids_that_may_not_last_are_refused(make_id, caplog):
    assert reply_with(rows(8), 2, [make_id() for _ in range(8)]).has_error()
    assert "whole numbers or text" in caplog.text


def test_a_range_of_ids_is_refused_and_positions_by_value_are_logged(caplog):
    assert "positions and not ids" in reply_with(rows(8), 2, range(8)).error.reason
    assert reply_with(rows(8), 2, np.arange(8)).has_content()
    assert "as positions are" in caplog.text


def test_rare_augmentation_cannot_move_an_example_between_batches(caplog):
    assert reply_with(Flipped(rows(8), lambda _: random.random() < 1e-9), 2).has_error()
    assert "Pass ids" in caplog.text


def test_a_batch_past_the_proofs_limit_is_refused_before_it_is_read():
    class Endless:
        def __len__(self):
            return 2**22 + 1

        def __getitem__(self, index):
            pytest.fail("It must not be read.")

    assert "at most 4,194,304 examples" in reply_with(Endless(), 1).error.reason
