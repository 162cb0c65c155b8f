"""In the library's own code, what an example adds depends on that example and the model alone."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import ConcatDataset, DataLoader, Subset, TensorDataset

from flwr_mvu import MVUMod, example_gradients_reply, example_level_reply
from tests.flower.fakes import context, payloads, request
from tests.per_example.probe import by_autograd, decoded_sum, model_request, quiet, sum_of
from tests.per_example.test_sensitivity import SLACK, Apply, mlp, rows

ROOT = Path(__file__).parents[2]


def with_rare_branch(outputs, target):
    """Indexing by a mask cannot run in a lane."""
    loss, known = F.cross_entropy(outputs[:, :3], target["label"]), target["extra"] > 0
    if known.any():
        loss = loss + F.mse_loss(outputs[known, 0], target["extra"][known])
    return loss


def labelled(inputs, extra=0.0):
    return [
        (x, {"label": index % 3, "extra": torch.tensor(extra)}) for index, x in enumerate(inputs)
    ]


def test_a_rare_branch_takes_no_other_example_out_of_the_lanes():
    alone = []

    class Spy(nn.Linear):
        def forward(self, x):
            if not torch._C._functorch.is_batchedtensor(x):
                os.write(pipe[1], b".")
            return super().forward(x)

    pipe, data = os.pipe(), labelled(torch.randn(200, 6)) + labelled(torch.randn(1, 6), 1.0)
    for _ in range(3):
        sum_of(Spy(6, 3), with_rare_branch, data)
        alone.append(len(os.read(pipe[0], 1000)))
    assert alone == [1, 1, 1]


def masked_weight():
    model = nn.Linear(6, 3)
    model.weight.register_hook(lambda gradient: gradient * (torch.arange(6) < 2))
    return model, torch.randn(60, 6)


def reversed_if_tracked(x):
    if x.requires_grad:
        x.register_hook(torch.neg)
    return x


def module_hook(register):
    model = mlp(nn.Tanh())
    getattr(model[1], register)(lambda _, gradients, __: (-gradients[0],))
    return model, torch.randn(60, 6)


class Difference(nn.Linear):
    def forward(self, x):
        return super().forward(x[:, 0]) - super().forward(x[:, 1])


def normalised_convolution():
    layers = nn.Conv1d(40, 40, 1), nn.InstanceNorm1d(40), nn.Flatten()
    return nn.Sequential(*layers), 100 + torch.randn(60, 40, 6)


@pytest.mark.parametrize(
    "case",
    [
        masked_weight,
        lambda: (mlp(Apply(reversed_if_tracked)), torch.randn(60, 6)),
        lambda: module_hook("register_backward_hook"),
        lambda: module_hook("register_full_backward_hook"),
        lambda: (Difference(40, 40), 300 + torch.randn(60, 2, 40)),
        normalised_convolution,
    ],
)
def test_hooks_and_cancelling_terms_give_autograds_sum(case):
    torch.manual_seed(0)
    model, inputs = case()
    data = [(x, index % 3) for index, x in enumerate(inputs)]
    losses = [F.cross_entropy(model(x[None]), torch.tensor([y])) for x, y in data]
    expected = by_autograd(model, losses)
    assert sum_of(model, F.cross_entropy, data) == pytest.approx(expected, abs=0.002)


class LeftPadded(nn.Linear):
    def forward(self, x):
        sees = torch.ones(4, 4, dtype=torch.bool).tril() & (x[:, None, :, 0] != 0)
        y = super().forward(x)
        return F.scaled_dot_product_attention(y, y, y, sees)[:, -1]


def test_attention_that_sees_nothing_follows_this_torch():
    """Before torch 2.5 such a row is NaN, and its example adds nothing."""
    torch.manual_seed(0)
    model, inputs = LeftPadded(6, 3), torch.randn(40, 4, 6)
    inputs[::2, 0] = 0
    data = [(x, 0) for x in inputs]
    alone = sum_of(model, F.cross_entropy, data, physical_batch_size=1)
    assert sum_of(model, F.cross_entropy, data) == pytest.approx(alone, abs=0.002)


class WithOddRow:
    def __init__(self, data, odd):
        self.data, self.odd = data, odd

    def __len__(self):
        return len(self.data) + (self.odd is not None)

    def __getitem__(self, index):
        return self.data[index] if index < len(self.data) else self.odd()


def pass_over(data, batches):
    """Return the sum of each batch, from a node that hides failures."""
    torch.manual_seed(0)
    model, mod, where = mlp(), MVUMod(quiet(), batches=batches), context(mvu_hide_failures=True)

    def handler(message, _):
        return example_level_reply(message, model, F.cross_entropy, data)

    replies = [mod(model_request(model), where, handler) for _ in range(batches)]
    return np.array([quiet().decode(payloads(reply)[0], dimension=83) for reply in replies])


@pytest.mark.parametrize(
    ("odd", "batches"),
    [
        (lambda: (np.random.default_rng().normal(size=6), 0), 2),
        (lambda: sys.exit("A bad row."), 1),
        (lambda: (torch.ones(6).to_sparse(), 0), 1),
        (lambda: (torch.ones(6), 2**63), 1),
    ],
    ids=["its own generator", "exit", "sparse", "huge label"],
)
def test_an_odd_row_cannot_cancel_the_sum(odd, batches):
    without = pass_over(WithOddRow(rows(60), None), batches)
    for _ in range(8):  # The random row picks a batch each time.
        assert np.linalg.norm(pass_over(WithOddRow(rows(60), odd), batches) - without) <= SLACK


TABLE = TensorDataset(torch.ones(3, 6), torch.zeros(3, dtype=torch.int64))


@pytest.mark.parametrize(
    "data",
    [
        Subset(Subset(TABLE, [1] * 10), range(10)),
        Subset(TABLE, [2, -1]),
        ConcatDataset([Subset(TABLE, [1] * 5), Subset(TABLE, [1] * 5)]),
        Subset(ConcatDataset([TABLE, TABLE]), [0, 3, -3]),
        DataLoader(ConcatDataset([TABLE, TABLE]), sampler=[1, 4]),
    ],
)
def test_a_row_that_is_listed_again_counts_once(data):
    total = sum_of(mlp(), F.cross_entropy, data, 0.01)
    assert np.linalg.norm(total) == pytest.approx(0.01, rel=0.005)


def test_that_holds_for_a_gradient_function_too():
    data = Subset(TABLE, [1] * 10)
    total = decoded_sum(
        request(), lambda m, _: example_gradients_reply(m, lambda *_: {"w": np.ones(3)}, data)
    )
    assert np.linalg.norm(total) == pytest.approx(1, rel=0.005)


RUNNING_MEAN = """
import torch
mean = torch.zeros(3)

def loss(outputs, targets):
    global mean
    value = torch.nn.functional.cross_entropy(outputs - mean, targets)
    mean = mean + outputs[0].detach()
    return value
"""


@pytest.mark.parametrize("folder", ["source", "site-packages"])
def test_a_global_is_put_back_wherever_the_app_is_installed(folder, tmp_path, monkeypatch):
    name = f"app_in_{folder[:4]}"
    (tmp_path / folder / (f"{name}-1.0.dist-info" if "-" in folder else "")).mkdir(parents=True)
    (tmp_path / folder / f"{name}.py").write_text(RUNNING_MEAN)
    monkeypatch.syspath_prepend(tmp_path / folder)
    model, loss = mlp(), importlib.import_module(name).loss
    expected = sum_of(model, F.cross_entropy, rows(50))
    total = sum_of(model, loss, rows(50), physical_batch_size=1)
    assert total == pytest.approx(expected, abs=0.002)


class Centring(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)
        self.register_buffer("scale", torch.ones(20_000), persistent=False)

    def forward(self, x):
        self.scale.data.mul_(-1)
        return super().forward(x) * self.scale[0].clone()


def test_a_large_buffer_is_put_back_however_it_was_written():
    model = Centring()
    losses = [
        F.cross_entropy(-F.linear(x, *model.parameters()), torch.tensor(y)) for x, y in rows(50)
    ]
    total = sum_of(model, F.cross_entropy, rows(50), physical_batch_size=1)
    assert total == pytest.approx(by_autograd(model, losses), abs=0.002)


def _softsign(x):
    return (2 * x) / (2 + 2 * x.abs())


@pytest.mark.parametrize(
    "script",
    [
        torch.jit.script,
        lambda model: torch.jit.trace(model, torch.ones(1, 6)),
        lambda model: nn.Sequential(model[0], Apply(torch.jit.script(_softsign)), model[2]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_trains(script):
    model = mlp(nn.Softsign())
    losses = [F.cross_entropy(model(x[None]), torch.tensor([y])) for x, y in rows(30)]
    expected, scripted = by_autograd(model, losses), script(model)
    for at_once in (5, 1, None):
        total = sum_of(scripted, F.cross_entropy, rows(30), physical_batch_size=at_once)
        assert total == pytest.approx(expected, abs=0.002)


def test_torch_trains_from_any_folder(tmp_path):
    """This is how `pip install --target` leaves it."""
    for pattern in ("torch", "torch-*", "sympy*", "mpmath*"):
        for path in Path(torch.__file__).parents[1].glob(pattern):
            (tmp_path / path.name).symlink_to(path)
    code = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
import torch
from flwr_mvu.flower.simulation import note_strategy
from tests.per_example.probe import sum_of
note_strategy()
assert "-packages" not in torch.__file__
model = torch.nn.Sequential(torch.nn.Linear(6, 8), torch.nn.ReLU(), torch.nn.Linear(8, 3))
for at_once in (None, 1):
    data, loss = [(torch.ones(6), 0)] * 20, torch.nn.functional.cross_entropy
    total = sum_of(model, loss, data, 0.01, physical_batch_size=at_once)
print(abs(total @ total) ** 0.5)
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(0.2, rel=0.01)
