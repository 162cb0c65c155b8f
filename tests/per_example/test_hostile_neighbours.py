"""In lanes, no example changes one bit of another's gradient. This tests the proof's assumption."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.data import TensorDataset

from flwr_mvu.per_example.draws import draw_lanes
from flwr_mvu.per_example.torch.lanes import Lanes
from tests.per_example.neighbours import WIDTH, hostile, on_each_device
from tests.per_example.test_lanes import FAST, Then, chain, floats
from tests.per_example.test_sensitivity import Apply

MODELS = FAST | {
    "wide MLP": (lambda: chain(nn.Linear(700, 301), nn.GELU(), nn.Linear(301, 3)), floats(700)),
    "ConvNet": (
        lambda: chain(nn.Conv2d(1, 16, 8, 2, 2), nn.Tanh(), nn.MaxPool2d(2), nn.Conv2d(16, 5, 3)),
        floats(1, 28, 28),
    ),
}


@on_each_device
@pytest.mark.parametrize("name", MODELS)
def test_hostile_neighbours_change_no_bit(name, device, gradient_of_the_first):
    torch.manual_seed(0)
    build, draw = MODELS[name]
    model, own, threads = build().to(device), draw(), torch.get_num_threads()
    try:
        for lane, count, as_data in (
            (0, 1, lambda x, y: list(zip(x, y, strict=True))),
            (WIDTH - 1, 2, lambda x, y: TensorDataset(torch.stack(x), torch.tensor(y))),
        ):
            torch.set_num_threads(count)
            alone = gradient_of_the_first(model, as_data([own], [1]), [lane])
            assert alone
            others = [each for each in range(WIDTH) if each != lane]
            for neighbour in hostile(draw):
                data = as_data([own, *(neighbour() for _ in others)], [1, *(n % 3 for n in others)])
                assert gradient_of_the_first(model, data, [lane, *others]) == alone
    finally:
        torch.set_num_threads(threads)


def test_the_test_sees_a_kernel_that_mixes_lanes(gradient_of_the_first, monkeypatch):
    def mixing(self, action, *values):
        return across(self, lambda x, *rest: action(x + 1e-6 * x.detach().mean(0), *rest), *values)

    across = Lanes._across
    monkeypatch.setattr(Lanes, "_across", mixing)
    torch.manual_seed(0)
    model, data = nn.Linear(4, 3), [(torch.randn(4), 1) for _ in range(WIDTH)]
    whole = gradient_of_the_first(model, data, range(WIDTH))
    assert whole != gradient_of_the_first(model, data[:1], [0])


def test_a_neighbours_strides_choose_no_kernel(gradient_of_the_first):
    torch.manual_seed(0)
    model = Then(lambda x, f: f(x[0]).sum(0)[None], nn.Conv2d(8, 8, 3))
    images = [torch.randn(2, 8, 9, 9) for _ in range(WIDTH)]
    last = [(each.contiguous(memory_format=torch.channels_last), 0) for each in images]
    assert gradient_of_the_first(model, last, range(WIDTH)) == gradient_of_the_first(
        model, last[:1], [0]
    )


def test_a_branch_that_fillers_cannot_take_leaves_the_lanes_in_any_company(gradient_of_the_first):
    """Without gaps nothing would fail, so the other examples would decide the first one's path."""

    def past_the_end(x):
        return x + x.flatten()[(4 * (x[:, 0] <= 1)).long()] if x[0, 0] > 1 else x

    model, data = chain(Apply(past_the_end), nn.Linear(4, 3)), [(torch.rand(4) + 2, 0)] * WIDTH
    assert gradient_of_the_first(model, data[:1], [0]) is None
    assert gradient_of_the_first(model, data, range(WIDTH)) is None
    assert gradient_of_the_first(model, [(-data[0][0], 0), *data[1:]], range(WIDTH))


def test_lanes_are_uniform_and_independent():
    """Each of the two tests has a false-alarm rate of 1e-9."""
    lanes = draw_lanes(200_000, WIDTH)
    assert stats.chisquare(np.bincount(lanes)).pvalue > 1e-9
    assert stats.chisquare(np.bincount(lanes[::2] * WIDTH + lanes[1::2])).pvalue > 1e-9
