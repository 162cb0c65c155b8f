"""The sum's two promises, over drawn models, hooks and rare branches."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from tests.per_example.neighbours import exact_sum
from tests.per_example.probe import by_autograd, sum_of
from tests.per_example.test_independence import reversed_if_tracked, with_rare_branch
from tests.per_example.test_sensitivity import SLACK, Apply

POSITIONS, WIDTH = 4, 24


class Around(nn.Module):
    def __init__(self, function, layer):
        super().__init__()
        self.function, self.layer = function, layer

    def forward(self, x):
        return self.function(self.layer, x)


def linear():
    return nn.Linear(WIDTH, WIDTH)


def rarely_masked(x):
    rare = x > 2.5
    return x - x[rare].mean() if rare.any() else x


def attention(layer, x):
    return F.scaled_dot_product_attention(layer(x), x, x, is_causal=True)


BLOCKS = {
    "linear": linear,
    "tanh": nn.Tanh,
    "sigmoid": nn.Sigmoid,
    "product": lambda: Apply(lambda x: x + x.relu().prod(1, keepdim=True)),
    "norm": lambda: nn.LayerNorm(WIDTH),
    "twice": lambda: Around(lambda f, x: f(f(x).tanh()), linear()),
    "difference": lambda: Around(lambda f, x: f(x + 100) - f(x.flip(1) + 100), linear()),
    "convolution": lambda: Around(lambda f, x: f(x.mT).mT, nn.Conv1d(WIDTH, WIDTH, 3, padding=1)),
    "instance norm": lambda: Around(
        lambda f, x: F.instance_norm(f(x.mT + 10)).mT, nn.Conv1d(WIDTH, WIDTH, 1)
    ),
    "attention": lambda: Around(attention, linear()),
    "branch": lambda: Around(lambda f, x: f(x) if x[0, 0, 0] > 0 else -x, linear()),
    "rare mask": lambda: Apply(rarely_masked),
    "rare item": lambda: Apply(lambda x: x / x.max().item() if x.max() > 2.5 else x),
    "rare hook": lambda: Apply(lambda x: reversed_if_tracked(x) if x.max() > 2.5 else x),
}
HOOKS = {
    "none": lambda layer: None,
    "weight": lambda layer: layer.weight.register_hook(lambda gradient: gradient.tril()),
    "bias": lambda layer: layer.bias.register_hook(torch.zeros_like),
    "forward": lambda layer: layer.register_forward_hook(lambda _, __, y: y.relu()),
    "output": lambda layer: layer.register_forward_hook(lambda _, __, y: reversed_if_tracked(y)),
    "backward": lambda layer: layer.register_full_backward_pre_hook(lambda _, g: (g[0].abs(),)),
}
ODD_ROWS = {
    "rare loss": (1.0, {"label": 0, "extra": torch.tensor(1.0)}),
    "large": (30.0, {"label": 1, "extra": torch.tensor(0.0)}),
    "not finite": (np.inf, {"label": 2, "extra": torch.tensor(0.0)}),
    "bad label": (1.0, {"label": 99, "extra": torch.tensor(0.0)}),
}


@settings(max_examples=60)
@given(
    blocks=st.lists(st.sampled_from(list(BLOCKS)), min_size=1, max_size=3),
    hook=st.sampled_from(["none"] * 3 + list(HOOKS)),
    odd=st.sampled_from(list(ODD_ROWS)),
    seed=st.integers(0, 2**31),
)
@pytest.mark.filterwarnings("ignore:Full backward hook")
def test_lanes_agree_with_autograd_and_one_row_moves_the_sum_by_at_most_one(
    blocks, hook, odd, seed
):
    torch.manual_seed(seed)
    layers = [linear(), *(BLOCKS[name]() for name in blocks), nn.Flatten()]
    model = nn.Sequential(*layers, nn.Linear(POSITIONS * WIDTH, 3))
    HOOKS[hook](model[0])
    inputs = torch.randn(21, POSITIONS, WIDTH)
    data = [(x, {"label": n % 3, "extra": torch.tensor(0.0)}) for n, x in enumerate(inputs[1:])]
    losses = [
        with_rare_branch(model(x[None]), {key: torch.as_tensor(v)[None] for key, v in y.items()})
        for x, y in data
    ]
    expected = by_autograd(model, losses)
    total = sum_of(model, with_rare_branch, data)
    assert total == pytest.approx(expected, abs=0.002)

    scale, target = ODD_ROWS[odd]
    with_odd_row = sum_of(model, with_rare_branch, [(inputs[0] * scale, target), *data])
    assert np.linalg.norm(with_odd_row - total) <= SLACK

    # So many expected examples fill the chunks, and the odd row moves every other by one lane.
    filled, with_odd_row = (
        exact_sum(model, rows, with_rare_branch, expected=8000, most_at_once=128)
        for rows in (data, [(inputs[0] * scale, target), *data])
    )
    assert filled == pytest.approx(expected, abs=0.002)
    assert np.linalg.norm(with_odd_row - filled) <= 1 + 1e-9
