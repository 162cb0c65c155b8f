"""The fast path gives what one example at a time does, and is taken when it can be."""

import numpy as np
import peft
import pytest
import torch
import transformers
from opacus.layers import DPMultiheadAttention
from torch import nn
from torch.nn import functional as F
from torch.utils.data import Subset, TensorDataset

from flwr_mvu import MVUMod, example_level_reply
from flwr_mvu.per_example.torch import lanes
from flwr_mvu.per_example.torch.factors import OuterProducts, trusted_norms
from flwr_mvu.per_example.torch.lane_summer import LaneSummer
from flwr_mvu.vision.centring import CentredLinear
from tests.flower.fakes import context
from tests.per_example.probe import model_request, quiet, sum_of
from tests.per_example.test_sensitivity import Apply


class Then(nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers).flatten(1)[:, :3]


def tied():
    embed, head = nn.Embedding(20, 6), nn.Linear(6, 20, bias=False)
    head.weight = embed.weight
    return Then(lambda x, embed, head: head(embed(x)), embed, head)


def bert(lora=False):
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=20, intermediate_size=16, num_labels=3, **sizes)
    config.max_position_embeddings, config.initializer_range = 8, 0.3
    model = transformers.BertForSequenceClassification(config)
    if lora:
        model = peft.get_peft_model(
            model, peft.LoraConfig(task_type="SEQ_CLS", init_lora_weights=False)
        )
    return Then(lambda x, model: model(input_ids=x, attention_mask=x > 3).logits, model)


def floats(*shape):
    return lambda: torch.randn(shape)


def tokens():
    return torch.randint(20, (5,))


def chain(*layers):
    return Then(lambda x, layers: layers(x), nn.Sequential(*layers))


def centred():
    model = CentredLinear(7)
    model.direction.normal_(std=0.3)
    nn.init.normal_(model.weight)
    return model


def attending(layer):
    return Then(lambda x, layer: layer(x, x, x)[0], layer)


FAST = {
    "MLP": (
        lambda: chain(nn.Linear(6, 40), nn.ReLU(True), nn.Dropout(), nn.Linear(40, 3)),
        floats(6),
    ),
    "sequence": (
        lambda: chain(nn.Linear(40, 40, False), nn.ReLU(True), nn.LayerNorm(40)),
        floats(3, 40),
    ),
    "long sequence": (lambda: chain(nn.Linear(4, 3)), floats(9, 4)),
    "layer used twice": (lambda: Then(lambda x, f: f(f(x).tanh()), nn.Linear(30, 30)), floats(30)),
    "weight used directly": (
        lambda: Then(lambda x, f: f(x) @ f.weight, nn.Linear(4, 4)),
        floats(4),
    ),
    "conv": (
        lambda: chain(nn.Conv2d(2, 4, 3, 2, 1), nn.GroupNorm(2, 4), nn.Dropout2d()),
        floats(2, 9, 9),
    ),
    "conv by factors": (
        lambda: chain(nn.Conv2d(8, 32, (3, 2), (1, 2), (1, 0), 2)),
        floats(8, 4, 6),
    ),
    "conv1d": (lambda: chain(nn.Conv1d(2, 3, 3, padding=2, padding_mode="circular")), floats(2, 7)),
    "conv3d": (lambda: chain(nn.Conv3d(1, 3, 2)), floats(1, 3, 3, 3)),
    "grouped conv": (lambda: chain(nn.Conv2d(2, 4, 3, padding="same", groups=2)), floats(2, 5, 5)),
    "frames": (
        lambda: Then(lambda x, f: f(x[0]).sum(0)[None], nn.Conv2d(1, 3, 2)),
        floats(4, 1, 5, 5),
    ),
    "embedding": (lambda: Then(lambda x, f: f(x).mean(1), nn.Embedding(20, 3, 2)), tokens),
    "tied embedding": (tied, tokens),
    "branch": (
        lambda: chain(nn.Linear(4, 3), Apply(lambda x: x if x.sum() > 0 else -2 * x)),
        floats(4),
    ),
    "encoder": (
        lambda: chain(nn.TransformerEncoderLayer(8, 2, 8, 0.0, batch_first=True)),
        floats(5, 8),
    ),
    "attention": (
        lambda: attending(nn.MultiheadAttention(8, 2, 0.5, batch_first=True)),
        floats(5, 8),
    ),
    "Opacus's attention": (
        lambda: attending(DPMultiheadAttention(8, 2, batch_first=True)),
        floats(5, 8),
    ),
    "half precision": (
        lambda: chain(nn.Linear(4, 3), Apply(lambda x: x.half().float())),
        floats(4),
    ),
    "the ready app's": (lambda: chain(centred()), floats(7)),
    "BERT": (bert, tokens),
    "LoRA": (lambda: bert(lora=True), tokens),
}


def forgiving(x, layer):
    try:
        return layer(x) * torch.linalg.cholesky(x[:, :1, None] + 1)[0]
    except RuntimeError:
        return -layer(x)


SLOW = {
    "noise": (lambda: chain(nn.Linear(4, 3), Apply(lambda x: x + torch.randn_like(x))), floats(4)),
    "LSTM": (lambda: Then(lambda x, f: f(x)[0], nn.LSTM(4, 3, batch_first=True)), floats(5, 4)),
    "derived table": (
        lambda: Then(lambda x, f: F.embedding(x, 2 * f.weight), nn.Embedding(20, 3)),
        tokens,
    ),
    "catches errors": (lambda: Then(forgiving, nn.Linear(4, 3)), floats(4)),
}


class TorchsMasks:
    """The masks that torch draws for an example by itself."""

    def __init__(self, seeds, _):
        # torch's generator is the third that an example's seed sets.
        self.lanes = [torch.Generator().manual_seed(int(seed) + 2) for seed in seeds]

    def next(self, shape, chance):
        return torch.stack([torch.empty(shape).bernoulli_(chance, generator=g) for g in self.lanes])


@pytest.mark.parametrize("name", FAST | SLOW)
def test_lanes_match_the_isolating_path(name, alone, monkeypatch):
    monkeypatch.setattr(lanes, "DropoutMasks", TorchsMasks)
    torch.manual_seed(0)
    build, draw = (FAST | SLOW)[name]
    model, data = build(), [(draw(), index % 3) for index in range(30)]
    fast = sum_of(model, F.cross_entropy, data, 0.3)
    assert bool(alone) == (name in SLOW)
    slow = sum_of(model, F.cross_entropy, data, 0.3, physical_batch_size=1)
    assert np.linalg.norm(slow) > 0.3
    assert fast == pytest.approx(slow, abs=3e-4)  # Seven deviations of the probe's noise.


@pytest.mark.parametrize("bad", [20, -1])
def test_an_index_past_the_table_reaches_no_other_lane(bad, alone):
    model, data = FAST["embedding"][0](), [(tokens(), 0) for _ in range(30)]
    expected = sum_of(model, F.cross_entropy, data)
    data.append((torch.full((5,), bad), 0))
    assert sum_of(model, F.cross_entropy, data) == pytest.approx(expected, abs=0.001)
    assert len(alone) == 1


def test_terms_that_cancel_cannot_hide_a_norm():
    big = torch.randn(200, 1, 50) * 1e12
    left = torch.cat([big, -big, torch.randn(200, 1, 50)], dim=1)
    right = torch.randn(200, 1, 50).expand(200, 3, 50)
    assert np.isnan(trusted_norms([OuterProducts(left, right)], 1.0)).all()
    exact = left[:, 2].double().norm(dim=1) * right[:, 2].double().norm(dim=1)
    left[:, :2] /= 1e12
    assert trusted_norms([OuterProducts(left, right)], 1.0) == pytest.approx(exact.numpy())


def test_a_chunks_width_follows_the_model_and_the_public_size_and_not_the_data(monkeypatch):
    chunks, add = [], LaneSummer._add_chunk
    monkeypatch.setattr(LaneSummer, "_add_chunk", lambda *c: chunks.append(c[1]) or add(*c))

    def width(model, examples, expected, limit=None):
        chunks.clear()
        data = [(torch.ones(4), 0)] * examples
        MVUMod(type(quiet())(1.0, adjacency="add-remove", batch_size=expected))(
            model_request(model),
            context(),
            lambda m, _: example_level_reply(
                m, model, F.cross_entropy, data, physical_batch_size=limit
            ),
        )
        assert sum(len(each.lanes) for each in chunks) == examples
        [only] = {len(each.numbers) for each in chunks}
        return only

    small = nn.Linear(4, 3)
    wide = chain(nn.Linear(4, 3), Apply(lambda x: x[..., None].repeat(1, 1, 2**19).mean(2)))
    assert width(small, 3, 1) == width(small, 300, 1) < width(small, 3, 5000)
    assert width(small, 40, 5000, limit=7) == 7
    assert width(wide, 12, 5000) <= 10  # 6 MB for each example.


@pytest.mark.parametrize(
    ("config", "count"),
    [
        ({}, 0),
        ({"mvu_one_at_a_time": True}, 5),
        ({"mvu_epsilon": 1e6}, 0),
        ({"mvu_epsilon": 1e6, "mvu_one_at_a_time": True}, 5),
    ],
)
def test_the_operator_can_ask_for_one_example_at_a_time(config, count, alone):
    model, data = nn.Linear(4, 3), [(torch.ones(4), 0)] * 5
    mod = MVUMod(type(quiet())(1.0, adjacency="add-remove", batch_size=1))
    where = context(mvu_adjacency="add-remove", **config)
    reply = mod(
        model_request(model),
        where,
        lambda m, _: example_level_reply(m, model, F.cross_entropy, data),
    )
    assert reply.has_content()
    assert len(alone) == count


def test_a_subsets_odd_indices_cost_only_their_own_rows():
    torch.manual_seed(0)
    model, rows = nn.Linear(4, 3), TensorDataset(torch.randn(9, 4), torch.arange(9) % 3)
    expected = sum_of(model, F.cross_entropy, [rows[n] for n in (1, 2, 8)])
    odd = Subset(Subset(rows, range(9)), [1.0, 2, -1, 9, -10, None])
    assert sum_of(model, F.cross_entropy, odd) == pytest.approx(expected, abs=1e-3)
