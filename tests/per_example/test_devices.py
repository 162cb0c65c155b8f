"""The node's test of its device, filled chunks, low precision, and indices out of range."""

import functools
import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from flwr_mvu.per_example.torch import chunks, indices, self_test
from flwr_mvu.per_example.torch.binding import bind_weights, evaluating
from flwr_mvu.per_example.torch.dropout import DropoutMasks
from flwr_mvu.per_example.torch.examples import Example
from flwr_mvu.per_example.torch.lane_summer import LaneSummer
from flwr_mvu.per_example.torch.lanes import Lanes
from flwr_mvu.per_example.torch.widths import PERIOD
from flwr_mvu.vision.centring import CentredLinear
from tests.per_example.neighbours import exact_sum, on_each_device
from tests.per_example.test_lanes import FAST, Then, chain, tokens


@pytest.fixture(autouse=True)
def untested_device(monkeypatch):
    monkeypatch.setattr(self_test, "_verdicts", {})
    torch.manual_seed(0)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def used(monkeypatch):
    """The chunks whose results were added, each with what was computed."""
    found, add = [], LaneSummer._add_clipped
    monkeypatch.setattr(LaneSummer, "_add_clipped", lambda *c: found.append(c[1:]) or add(*c))
    return found


def spoil_kernels(monkeypatch, change):
    """Make each linear layer's kernel change its inputs, which have all lanes."""
    across = Lanes._across

    def spoiled(self, action, *values):
        return across(self, lambda x, *rest: action(change(x), *rest), *values)

    monkeypatch.setattr(Lanes, "_across", spoiled)


def rows(count):
    return [(torch.randn(4), number % 3) for number in range(count)]


def gradient_bits(used):
    """Return each example's gradient and norm, in no order."""
    return {
        b"".join(p[lane].cpu().numpy().tobytes() for f in computed.gradients.values() for p in f)
        + computed.norms[lane].tobytes()
        for computed, chunk in used
        for lane in chunk.lanes
    }


def bits_by_remainder(used):
    for remainder in range(PERIOD):
        is_kept = np.arange(used[0][1].group.layout.width) % PERIOD == remainder
        yield gradient_bits([(computed, chunk.only(is_kept)) for computed, chunk in used])


def draw_remainders(monkeypatch, remainders):
    monkeypatch.setattr(chunks, "draw_lanes", lambda *_: np.array(remainders))


@on_each_device
def test_chunks_are_filled_and_no_bit_depends_on_the_order(device, used, monkeypatch):
    model, data = chain(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3)).to(device), rows(300)
    remainders = np.arange(300) % PERIOD
    draw_remainders(monkeypatch, remainders)
    exact_sum(model, data, expected=8000, most_at_once=64)
    assert [len(chunk.lanes) for _, chunk in used] == [64, 64, 64, 64, 44]
    bits = gradient_bits(used)

    used.clear()
    draw_remainders(monkeypatch, remainders[::-1])
    exact_sum(model, data[::-1], expected=8000, most_at_once=64)
    assert gradient_bits(used) == bits
    assert len(bits) == 300


@pytest.mark.parametrize("hidden", [5, 6, 7, 9, 10, 11, 30])
def test_a_server_cannot_magnify_how_a_rows_alignment_rounds_it(hidden, used):
    """Some BLAS kernels round the first columns of a row by its address."""
    model = nn.Sequential(nn.Linear(20, hidden), nn.ReLU(), nn.Linear(hidden, 10))
    with torch.no_grad():
        model[0].weight[:2] = 0
        model[0].bias[:2] = 1e-12
        model[2].weight[:, :2] = 1e10
    data = [(torch.randn(20), number % 10) for number in range(1000)]
    remainders = np.random.default_rng(0).integers(PERIOD, size=len(data))
    sums = []
    for first in (0, 1):
        with pytest.MonkeyPatch.context() as patch:
            draw_remainders(patch, remainders[first:])
            sums.append(exact_sum(model, data[first:], expected=20_000))
    assert used
    assert np.linalg.norm(sums[0] - sums[1]) <= 1 + 1e-9


def test_an_example_keeps_the_remainder_that_it_drew(used, monkeypatch):
    remainders = np.random.default_rng(0).integers(PERIOD, size=300)
    draw_remainders(monkeypatch, remainders)
    exact_sum(nn.Linear(4, 3), rows(300), expected=8000, most_at_once=64)
    lanes = {chunk.numbers[lane]: lane for _, chunk in used for lane in chunk.lanes}
    assert [lanes[number] % PERIOD for number in range(300)] == remainders.tolist()
    assert len(used) == -(-np.bincount(remainders).max() // 4)


def test_a_row_of_another_form_has_no_say_in_a_verdict():
    class TakesMore(nn.Linear):
        def forward(self, x, ignored=None):
            return super().forward(x)

    usual, odd = {"x": torch.ones(4)}, {"x": torch.ones(4), "ignored": torch.ones(1)}
    exact_sum(TakesMore(4, 3), [(odd, 0), (usual, 0)], expected=80_000, most_at_once=64)
    assert len(self_test._verdicts) == 2


def test_a_table_that_is_built_on_first_use_sets_no_width(used):
    @functools.cache
    def table():
        return torch.arange(2**16).sin().cos().exp().sqrt()

    model = Then(lambda x, layer: layer(x + table()[:4]), nn.Linear(4, 3))
    for _ in range(2):
        exact_sum(model, rows(1), expected=5000)
    [first, second] = [chunk.group.layout.width for _, chunk in used]
    assert first == second


@pytest.mark.parametrize("threads", [1, 2, 3, 4, 6])
@pytest.mark.parametrize("most_at_once", [4, 15, 64, 70, None])
def test_a_kernels_scalar_tail_gives_no_example_a_say(threads, most_at_once, used):
    """Vector code and scalar code round this function otherwise at only some values."""
    torch.set_num_threads(threads)
    model = chain(nn.Linear(1, 601), nn.Sigmoid(), nn.Linear(601, 3))
    nn.init.zeros_(model.layers[0][0].weight)
    nn.init.uniform_(model.layers[0][0].bias, -3, 3)
    exact_sum(model, [(torch.ones(1), 0)] * 300, expected=8000, most_at_once=most_at_once)
    [is_filled] = {chunk.group.layout.is_filled for _, chunk in used}
    assert is_filled == (threads <= 2 and (most_at_once or 1024) >= 64 * threads)
    assert not is_filled or all(len(bits) == 1 for bits in bits_by_remainder(used))


def test_a_loss_that_made_up_weights_saturate_still_gets_filled_chunks(used):
    exact_sum(CentredLinear(3969), [(torch.randn(3969), 0)], expected=8000)
    assert [chunk.group.layout.is_filled for _, chunk in used] == [True]


def test_a_mask_that_the_server_sets_leaves_the_lanes_drawn(used):
    model = nn.Linear(4, 3)
    model.register_buffer("mask", torch.zeros(3, dtype=torch.bool))
    exact_sum(model, rows(9), expected=8000)
    assert {chunk.group.layout.is_filled for _, chunk in used} == {False}


def test_where_the_place_matters_each_example_draws_its_lane(used, alone, monkeypatch):
    spoil_kernels(
        monkeypatch, lambda x: x * (1 + 2e-7 * (torch.arange(len(x)) == 9))[:, None, None]
    )
    exact_sum(nn.Linear(4, 3), rows(300), expected=8000, most_at_once=64)
    assert sum(len(chunk.lanes) for _, chunk in used) == 300
    assert not any(chunk.group.layout.is_filled for _, chunk in used)


def test_a_device_that_mixes_lanes_computes_one_at_a_time(used, alone, monkeypatch, caplog):
    spoil_kernels(monkeypatch, lambda x: x + 1e-30 * x.detach().mean(0))
    model, data = nn.Linear(4, 3), rows(30)
    total = exact_sum(model, data, expected=8000, most_at_once=64)
    assert (len(used), len(alone)) == (0, 30)
    assert "On cpu, this model has not passed the node's test" in caplog.text
    assert np.array_equal(total, exact_sum(model, data, most_at_once=1))


def test_the_servers_weights_cannot_hide_that_the_place_matters(used, monkeypatch):
    """With these weights, all hidden values are zero for every made-up row."""
    model = chain(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 3))
    first = model.layers[0][0]
    nn.init.constant_(first.weight, -1.0)
    nn.init.constant_(first.bias, -1.0)
    before = [each.detach().clone() for each in model.parameters()]
    spoil_kernels(
        monkeypatch,
        lambda x: x * (1 + 2e-7 * (torch.arange(len(x)) == 9) * (x.shape[2] == 8))[:, None, None],
    )
    exact_sum(model, rows(100), expected=8000, most_at_once=64)
    assert used
    assert not any(chunk.group.layout.is_filled for _, chunk in used)
    assert all(map(torch.equal, before, model.parameters()))


@on_each_device
def test_a_dropout_mask_follows_its_own_seed_and_is_like_independent_draws(device):
    """Each of the four tests has a false-alarm rate of 1e-9."""
    seeds = np.random.default_rng(0).integers(2**32, size=400)
    masks = DropoutMasks(seeds, torch.device(device))
    first, second = (masks.next((20, 20), 0.7).flatten(1).cpu().numpy() for _ in range(2))
    alone = DropoutMasks(seeds[7:8], torch.device(device)).next((20, 20), 0.7)
    assert np.array_equal(alone.flatten().cpu(), first[7])

    lanes, places = first[::2] & first[1::2], first[:, ::2] & first[:, 1::2]
    for kept, chance in ((first, 0.7), (lanes, 0.49), (places, 0.49), (first & second, 0.49)):
        assert stats.binomtest(kept.sum(), kept.size, chance).pvalue > 1e-9


def of_bfloat16(x, model):
    return model(x.bfloat16() if x.is_floating_point() else x)


def in_bfloat16(x, model):
    with torch.autocast(x.device.type, torch.bfloat16):
        return model(x).float()


@on_each_device
@pytest.mark.parametrize(
    "name", ["MLP", "sequence", "frames", "conv by factors", "encoder", "LoRA"]
)
@pytest.mark.parametrize("precision", ["autocast", "weights", "medium"])
def test_in_low_precision_an_example_adds_at_most_its_clip_norm(name, precision, device, alone):
    build, draw = FAST[name]
    model, data = build().to(device), [(draw(), number % 3) for number in range(20)]

    def steep(outputs, target):
        return 1e3 * F.cross_entropy(outputs.float(), target)

    exact = exact_sum(model, data, steep)
    before = torch.get_float32_matmul_precision()
    try:
        if precision == "medium":
            torch.set_float32_matmul_precision("medium")
        model = Then(in_bfloat16, model) if precision == "autocast" else model
        model = Then(of_bfloat16, model.bfloat16()) if precision == "weights" else model
        total, without = (exact_sum(model, each, steep) for each in (data, data[:-1]))
    finally:
        torch.set_float32_matmul_precision(before)
    assert not alone
    assert np.linalg.norm(total - without) == pytest.approx(1, abs=1e-9)
    assert total @ exact > 0.9 * np.linalg.norm(total) * np.linalg.norm(exact)


class Fragile(TorchDispatchMode):
    """Stands for a GPU, where a kernel that meets a bad index takes the device with it."""

    is_lost = False

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        try:
            return operator(*args, **(kwargs or {}))
        except (IndexError, RuntimeError):
            self.is_lost = True
            raise


def by_gather(outputs, target):
    return -outputs.log_softmax(1).gather(1, target[:, None])


def by_index(outputs, target):
    return -outputs.log_softmax(1)[0, target]


def as_a_chance(outputs, target):
    return F.binary_cross_entropy(outputs[:, 0].sigmoid(), target / 2)


def by_take(outputs, target):
    return -outputs.log_softmax(1).take(target)


LOSSES = F.cross_entropy, F.nll_loss, F.multi_margin_loss, by_gather, by_index, by_take, as_a_chance


@on_each_device
@pytest.mark.parametrize("most_at_once", [None, 1])
@pytest.mark.parametrize(
    ("loss", "token", "label"),
    [
        *((loss, 1, 99) for loss in LOSSES),
        (F.cross_entropy, 1, -1),
        (F.cross_entropy, 20, 0),
        (F.cross_entropy, -1, 0),
    ],
)
def test_a_bad_index_costs_its_example_alone(loss, token, label, most_at_once, device, monkeypatch):
    monkeypatch.setattr(indices, "needs_checks", lambda _: True)
    model, data = FAST["embedding"][0]().to(device), [(tokens(), n % 3) for n in range(9)]
    expected = exact_sum(model, data, loss, most_at_once=most_at_once)
    data.insert(4, (torch.full((5,), token), label))
    with Fragile() as kernels:
        total = exact_sum(model, data, loss, most_at_once=most_at_once)
    assert not kernels.is_lost
    assert expected.any()
    assert total == pytest.approx(expected, abs=1e-6)


def test_a_kernel_that_only_feeds_a_comparison_is_tested_too(used, monkeypatch):
    """A server could send a gate that is so near a tie that rounding picks the expert."""

    def gated(x, gate, first, second):
        is_first = gate(x[:, :2]).argmax(1, keepdim=True) == 0
        return torch.where(is_first, first(x), second(x)) + first(x) + second(x)

    model = Then(gated, nn.Linear(2, 2), nn.Linear(4, 3), nn.Linear(4, 3))
    spoil_kernels(
        monkeypatch,
        lambda x: x * (1 + 1e-6 * (torch.arange(len(x)) == 9) * (x.shape[2] == 2))[:, None, None],
    )
    exact_sum(model, rows(100), expected=8000, most_at_once=64)
    assert used
    assert not any(chunk.group.layout.is_filled for _, chunk in used)


def test_a_row_in_an_earlier_sum_has_no_say_in_a_later_verdict(used):
    """The order of a message's arrays decides which made-up weights the test gives to each."""
    model = nn.Sequential(*(nn.Linear(1, 1, bias=False) for _ in range(4)))
    model.insert(1, nn.ReLU())
    model.insert(3, nn.ReLU())
    data = [(torch.ones(1), 0)]

    def is_filled(order):
        used.clear()
        exact_sum(model, data, lambda out, _: out.sum(), 8000, most_at_once=64, order=order)
        [(_, chunk)] = used
        return chunk.group.layout.is_filled

    orders = list(itertools.permutations(name for name, _ in model.named_parameters()))
    after_others = [is_filled(order) for order in orders]
    at_first = []
    for order in orders:
        self_test._verdicts.clear()
        at_first.append(is_filled(order))
    assert set(at_first) == {True, False}
    assert after_others == at_first


def test_a_frozen_weight_that_an_earlier_message_has_set_is_still_the_servers():
    model = nn.Sequential(nn.Linear(2, 2, bias=False), nn.Linear(2, 2).requires_grad_(False))
    ones = np.ones((2, 2), np.float32)
    with evaluating(model, {"1.weight": ones}):
        pass
    with bind_weights(model, {"0.weight": ones}, ["0.weight"]) as binding:
        assert list(map(id, binding.loaded)) == [id(model[0].weight), id(model[1].weight)]


def test_a_row_that_is_a_batch_already_decides_no_layout_for_those_that_are_not():
    """A graph is collated when it is read, and a dict of the same tensors is not."""
    examples = [Example.of((torch.ones(1, 4), 0), collated=c, copy=False) for c in (True, False)]
    units = [[(row, example)] for row, example in enumerate(examples)]
    tried = []
    list(chunks.in_chunks(units, lambda e, _: tried.append(e.collated), lambda e: e, 2**20))
    assert tried == [True, False]
