"""Every operator that may run in lanes keeps them apart, bit for bit. No other runs there."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from flwr_mvu.per_example.torch import operators
from tests.per_example.neighbours import WIDTH, exact_sum, hostile, on_each_device
from tests.per_example.test_lanes import Then

SHAPE = (1, 4, 6, 6)


def rising(x, count):
    return torch.arange(count, device=x.device)


def best(x):
    """Indices that differ from lane to lane."""
    return x.argmax(-1, keepdim=True)


def in_place(x):
    x = x.clone()
    x[:, 0].neg_()
    x[:, 1] = x[:, 2]
    x[:, 3, 0].fill_(2.0)
    x[:, 3, 1].zero_()
    return x


def put(x):
    x = x.flatten().clone()
    x[x.argmax()[None]] = x[:1] * 2
    return x


def chance(x):
    return x.sigmoid().nan_to_num(0.5)


def logic(x):
    high, low = x > 0.5, x < -0.5
    bits = (high | low) & ~(x >= 1)
    words = torch.logical_and(torch.logical_or(x <= 0, x == 1), torch.logical_not(x != x[:, :1]))
    return x * bits + words + x.isnan() + high.any(-1, True) + low.all(-1, True)


def by_name(*names, module=torch, arguments=lambda x: [x]):
    def case(name):
        return lambda x: getattr(module, name)(*arguments(x))

    return {name: case(name) for name in names}


def over_a_row(*names):
    return by_name(*names, arguments=lambda x: [x, -1])


def losses(*names):
    return by_name(*names, module=F, arguments=lambda x: [x[:, :2], x[:, 2:].detach()])


CASES = {
    **by_name("abs", "cos", "erf", "exp", "expm1", "neg", "nan_to_num", "relu", "sigmoid", "sin"),
    **by_name("atan", "floor", "ceil", "round", "sign"),
    **by_name("addcdiv", "addcmul", "lerp", arguments=lambda x: [x, x.flip(2), x.flip(3)]),
    **by_name("log2", "log10", arguments=lambda x: [x.abs()]),
    "remainder": lambda x: x % 0.7 + x.argmin(),
    **by_name("tanh", "tril", "triu", "sum", "mean", "max", "min"),
    **by_name("log", "log1p", "reciprocal", "rsqrt", "sqrt", arguments=lambda x: [x.abs()]),
    **by_name("elu", "gelu", "hardsigmoid", "hardswish", "hardtanh", "leaky_relu", module=F),
    **by_name("logsigmoid", "mish", "silu", "softplus", module=F),
    **by_name("glu", "normalize", "instance_norm", module=F),
    **over_a_row("amax", "amin", "cumsum", "log_softmax", "logsumexp", "softmax", "std", "var"),
    **losses("huber_loss", "smooth_l1_loss", "l1_loss", "mse_loss"),
    **losses("binary_cross_entropy_with_logits"),
    "binary_cross_entropy": lambda x: F.binary_cross_entropy(chance(x), chance(-x).detach()),
    "cross_entropy": lambda x: F.cross_entropy(x.flatten(1), x.argmax()[None], reduction="sum"),
    "arithmetic": lambda x: (1 - x) * x[:, :1] / x[:, 1:2] + x**3 - x.abs() ** x,
    "extremes": lambda x: torch.maximum(x, x[:, :1]) + torch.minimum(x, x[:, 1:2]),
    "of rows": lambda x: x.max(1).values + x.min(2).values.sum(),
    "clamps": lambda x: x.clamp(-1, 1) + x.clamp_min(0.1) + x.clamp_max(0.3),
    "choices": lambda x: torch.where(x > 0, x, -1.0).masked_fill(x > 1, 3),
    "logic": logic,
    "views": lambda x: x.permute(1, 0, 3, 2)[1:].squeeze(1)[0].t()[...].unsqueeze(0).mT.flatten(),
    "diagonal": lambda x: x.diagonal(0, 2, 3),
    "windows": lambda x: x.unfold(2, 3, 1),
    "splits": lambda x: torch.cat([*x.split(3, 1), *x.split([1, 3], 1)], 1),
    "stacks": lambda x: torch.stack(x.unbind(1)[:3]),
    "moves": lambda x: x.flip(2).roll(1, 3).repeat(1, 2, 1, 1),
    "pads": lambda x: F.pad(F.pad(x, (1, 2)), (1, 1, 2, 1), "reflect"),
    "casts": lambda x: x.bfloat16().half().double().float(),
    "likes": lambda x: torch.zeros_like(x) + torch.ones_like(x) * torch.full_like(x, 2) * x,
    "new": lambda x: x + x.new_ones(6) + x.new_zeros(6) + x * torch.tensor(2.0),
    "an array": lambda x: x * torch.as_tensor(np.ones(6)).to(x),
    "unwritten": lambda x: x + x.new_empty(6) + torch.empty_like(x),
    "in place": in_place,
    "products": lambda x: x @ x.mT,
    "constant matrix": lambda x: x @ torch.eye(6).cos().to(x),
    "constant vector": lambda x: x[0, 0] @ torch.arange(6.0).to(x),
    "all rows by a vector": lambda x: x.flatten(0, 2) @ torch.arange(6.0).to(x),
    "frozen linear": lambda x: F.linear(x, torch.eye(6).cos().to(x), torch.ones(6).to(x)),
    "convolution": lambda x: F.conv2d(x, x[0, :, None, :3, :3], groups=4),
    "transposed": lambda x: F.conv_transpose2d(x, torch.ones(4, 2, 3, 3).to(x), stride=2),
    "average": lambda x: F.avg_pool2d(x, 2),
    "adaptive": lambda x: F.adaptive_avg_pool2d(x, 2),
    "maximum": lambda x: F.max_pool2d(x, 2),
    "adaptive maximum": lambda x: F.adaptive_max_pool2d(x, 2),
    "volume": lambda x: F.max_pool3d(x, 2),
    "PReLU": nn.PReLU(4),
    "cell": Then(lambda x, cell: cell(x[0, 0]), nn.GRUCell(6, 5)),
    "divergence": lambda x: F.kl_div(x, chance(x).detach(), reduction="none"),
    "nearest": lambda x: F.interpolate(x, scale_factor=2),
    "bilinear": lambda x: F.interpolate(x, scale_factor=2, mode="bilinear"),
    "group norm": lambda x: F.group_norm(x, 2),
    "layer norm": lambda x: F.layer_norm(x, (6,)),
    "batch norm": lambda x: F.batch_norm(x, torch.zeros(4).to(x), torch.ones(4).to(x)),
    "attention": lambda x: F.scaled_dot_product_attention(*[F.pad(x, (1, 1))] * 3, is_causal=True),
    "gather": lambda x: x.gather(-1, best(x)),
    "scatter": lambda x: x.scatter(-1, best(x), 0.0),
    "index": lambda x: x.flatten()[best(x)],
    "index_select": lambda x: x.index_select(2, rising(x, 3)),
    "index_put": put,
    "frozen embedding": lambda x: x * F.embedding(best(x)[..., 0], frozen_table(x)),
    "embedding": Then(lambda x, table: x * table(best(x)[..., 0]), nn.Embedding(6, 6)),
}


def frozen_table(x):
    return nn.Parameter(torch.eye(6).to(x), requires_grad=False)


class Scaled(nn.Module):
    """The function gets each row's values as they are, and the gradient has all that comes back."""

    def __init__(self, function):
        super().__init__()
        self.function, self.scale = function, nn.Parameter(torch.ones(SHAPE))

    def forward(self, x):
        return self.function(x * self.scale)


def draw():
    return torch.randn(SHAPE[1:])


def squares(outputs, _):
    return (outputs * outputs).sum()


@on_each_device
@pytest.mark.parametrize("name", CASES)
def test_hostile_neighbours_change_no_bit(name, device, gradient_of_the_first):
    torch.manual_seed(0)
    model, own = Scaled(CASES[name]).to(device), (draw(), 0)
    lane, others = 5, [*range(5), *range(6, WIDTH)]
    bits = gradient_of_the_first(model, [own], [lane], squares)
    assert bits or device == "cuda"  # There, kernels that round by chance leave the lanes.
    for neighbour in hostile(draw):
        data = [own, *((neighbour(), 0) for _ in others)]
        assert gradient_of_the_first(model, data, [lane, *others], squares) == bits


@on_each_device
def test_those_cases_run_every_allowed_operator(device, gradient_of_the_first, monkeypatch):
    seen, dispatch = set(), operators.OperatorCheck.__torch_dispatch__

    def noting(self, operator, *call):
        if self.may_see_examples():
            seen.add(operators.operator_name(operator))
        return dispatch(self, operator, *call)

    monkeypatch.setattr(operators.OperatorCheck, "__torch_dispatch__", noting)
    for function in CASES.values():
        gradient_of_the_first(Scaled(function).to(device), [(draw(), 0)], [0], squares)
    assert (operators.allowed_on(torch.device(device)) | {"as_strided"}) - seen == set()


class Mixing(torch.autograd.Function):
    """Its rule for `vmap` looks across lanes, with nothing but allowed operators."""

    @staticmethod
    def forward(x):
        return x.clone()

    @staticmethod
    def setup_context(*_):
        pass

    @staticmethod
    def backward(_, gradient):
        return gradient

    @staticmethod
    def vmap(_, axes, x):
        return x + x.mean(axes[0], keepdim=True), axes[0]


def packed(x):
    with torch.autograd.graph.saved_tensors_hooks(lambda t: t / t.abs().max(), lambda t: t):
        return x * x


REFUSED = {
    "a hook on saved tensors": packed,
    "prod": lambda x: x.prod(-1),
    "cumprod": lambda x: x.cumprod(-1),
    "as_strided": lambda x: x.as_strided((5,), (2,)),
    "an item": lambda x: x / x.abs().max().item(),
    "a mask": lambda x: x[x > 0],
    "its own rule": Mixing.apply,
}


@pytest.mark.parametrize("name", REFUSED)
def test_anything_else_runs_one_example_at_a_time(name, alone):
    torch.manual_seed(0)
    model, data = Scaled(REFUSED[name]), [(draw(), 0) for _ in range(9)]
    total = exact_sum(model, data, squares)
    assert len(alone) == len(data)
    assert total.any()
    assert np.array_equal(total, exact_sum(model, data, squares, most_at_once=1))


def test_the_log_names_the_operator(caplog):
    with caplog.at_level("INFO", "flwr"):
        exact_sum(Scaled(lambda x: x.logcumsumexp(-1)), [(draw(), 0)], squares)
    assert "The operator logcumsumexp is not known" in caplog.text


def test_a_model_cannot_catch_the_refusal(alone):
    def forgiving(x):
        try:
            return x.prod(-1)
        except BaseException:
            return x

    exact_sum(Scaled(forgiving), [(draw(), 0)] * 3, squares)
    assert len(alone) == 3


def test_an_error_that_the_model_catches_leads_no_other_example_to_a_refusal(alone):
    def forgiving(x, table):
        try:
            return table(x)
        except (IndexError, RuntimeError):
            return table(x % 10)

    data = [(torch.tensor([token]), 0) for token in (*range(10), *range(10), 99)]
    exact_sum(Then(forgiving, nn.Embedding(10, 3)), data, expected=8000)
    assert len(alone) == 1


def test_a_zero_in_a_product_moves_the_sum_by_one_clip_norm():
    """The backward pass of `prod` picks its formula by whether any lane holds a zero."""
    torch.manual_seed(0)
    first, head = nn.Linear(2, 3), nn.Linear(1, 2)
    with torch.no_grad():
        first.weight.copy_(torch.tensor([[0, 0], [0, 0], [-1, 0]]))
        first.bias.copy_(torch.tensor([1e-25, 1e-25, 97 / 128]))
        head.weight.copy_(torch.tensor([[1e30], [-1e30]]))
        head.bias.copy_(torch.tensor([20, -20]))
    model = Then(lambda x, first, head: head(first(x).prod(1, keepdim=True)), first, head)
    data = [(torch.rand(2) / 2, 1) for _ in range(500)]
    with_zero = [*data, (torch.tensor([97 / 128, 0.0]), 1)]
    sums = [exact_sum(model, each, expected=500) for each in (data, with_zero)]
    assert np.linalg.norm(sums[0]) > 100
    assert np.linalg.norm(sums[1] - sums[0]) <= 1 + 1e-9
