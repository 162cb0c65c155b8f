"""Each form of data and model that Flower apps have, against plain autograd."""

import copy

import datasets
import numpy as np
import opacus
import pandas as pd
import peft
import pytest
import torch
import transformers
from opacus.layers import DPLSTM
from PIL import Image
from torch import nn
from torch.nn import functional as F
from torch.utils.data import (
    DataLoader,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from flwr_mvu import example_gradients_reply, example_level_reply
from tests.flower.fakes import request
from tests.per_example.probe import by_autograd, decoded_sum, sum_of

torch.manual_seed(0)
X, Y = torch.randn(12, 5), torch.arange(12) % 3
TOKENS = [torch.randint(1, 20, (3 + index % 4,)).tolist() for index in range(12)]
PAIRS = list(zip(X, Y, strict=True))


def close(expected):
    assert np.linalg.norm(expected) > 0.1
    return pytest.approx(expected, abs=0.001)


def to_tensors(batch):
    return {"img": [torch.tensor(row) for row in batch["img"]], "label": batch["label"]}


def table():
    return datasets.Dataset.from_dict({"img": X.tolist(), "label": Y.tolist()})


def padded_beyond(rows):
    return TensorDataset(torch.cat([X, 99 + X]), torch.cat([Y, Y])), list(rows)


@pytest.mark.parametrize(
    "form",
    [
        lambda: (TensorDataset(X, Y), None),
        lambda: (list(zip(X.double().numpy(), Y.numpy(), strict=True)), None),
        lambda: (table(), None),
        lambda: (table().with_format("torch"), None),
        lambda: (DataLoader(table().with_transform(to_tensors), 5, shuffle=True), None),
        lambda: (DataLoader(table(), 5, drop_last=True), lambda row: (row["img"], row["label"])),
        lambda: (DataLoader(padded_beyond([])[0], sampler=SubsetRandomSampler(range(12))), None),
        lambda: (DataLoader(padded_beyond([])[0], 4, sampler=[*range(12), 0, 0]), None),
        lambda: (DataLoader(padded_beyond([])[0], 4, sampler=np.arange(12)), None),
        lambda: (DataLoader(padded_beyond([])[0], 4, sampler=torch.arange(12)), None),
        lambda: (
            DataLoader(padded_beyond([])[0], sampler=WeightedRandomSampler([2] * 12 + [0], 5)),
            None,
        ),
        lambda: (Subset(*padded_beyond([*range(12), 3, 3])), None),
        lambda: (opacus.data_loader.DPDataLoader(TensorDataset(X, Y), sample_rate=0.1), None),
        lambda: (table().to_pandas(), lambda row: (row["img"], row["label"])),
    ],
)
def test_data_sets_and_loaders(form):
    model, (data, prepare) = nn.Linear(5, 3), form()
    expected = by_autograd(model, [F.cross_entropy(model(x[None]), y[None]) for x, y in PAIRS])
    assert sum_of(model, F.cross_entropy, data, prepare=prepare) == close(expected)


class TwoWays(nn.Linear):
    def forward(self, x, scale=None, note=None):
        assert note in (None, ["text"])
        out = super().forward(x if scale is None else x * scale[:, None])
        return {"classes": out, "total": out.sum(dim=1)}


def nested_loss(out, target):
    return F.cross_entropy(out["classes"], target["label"]) + F.mse_loss(
        out["total"], *target["more"]
    )


@pytest.mark.parametrize(
    "pack", [lambda x: (x, 2.0), lambda x: {"scale": 2.0, "x": x, "note": "text"}]
)
def test_arguments_keywords_and_nested_targets(pack):
    model = TwoWays(5, 3)
    data = [(pack(x), {"label": int(y), "more": (0.5,)}) for x, y in PAIRS]
    targets = [{"label": y[None], "more": [torch.tensor([0.5])]} for y in Y]
    losses = [nested_loss(model(2 * x[None]), t) for x, t in zip(X, targets, strict=True)]
    assert sum_of(model, nested_loss, data) == close(by_autograd(model, losses))


class Text(nn.Module):
    def __init__(self, sparse=False, tied=False):
        super().__init__()
        self.embed = nn.Embedding(20, 4, padding_idx=1, sparse=sparse)
        self.lstm, self.head = DPLSTM(4, 4, batch_first=True), nn.Linear(4, 20, bias=False)
        if tied:
            self.head.weight = self.embed.weight

    def forward(self, tokens):
        return self.head(self.lstm(self.embed(tokens))[0][:, -1])


@pytest.mark.parametrize("options", [{}, {"sparse": True}, {"tied": True}])
def test_text_of_varying_length_with_each_parameter_counted_once(options):
    model, data = Text(**options), list(zip(TOKENS, Y, strict=True))
    losses = [F.cross_entropy(model(torch.tensor([tokens])), y[None]) for tokens, y in data]
    expected = by_autograd(model, losses, 0.5)
    assert sum_of(model, F.cross_entropy, data, 0.5) == close(expected)


@pytest.mark.parametrize("wrap", [opacus.GradSampleModule, nn.DataParallel, torch.compile])
@pytest.mark.parametrize("wrapped_names", [True, False])
@pytest.mark.filterwarnings("ignore:Full backward hook")
def test_wrapped_models(wrap, wrapped_names):
    model = nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 3))
    expected = by_autograd(model, [F.cross_entropy(model(x[None]), y[None]) for x, y in PAIRS])
    wrapped = wrap(copy.deepcopy(model))
    state = (wrapped if wrapped_names else model).state_dict()
    message = request({name: tensor.numpy() for name, tensor in state.items()})
    total = decoded_sum(
        message, lambda m, _: example_level_reply(m, wrapped, F.cross_entropy, PAIRS)
    )
    assert total == close(expected)


def collate_text(rows):
    ids = nn.utils.rnn.pad_sequence([torch.tensor(row["input_ids"]) for row in rows], True)
    return {
        "input_ids": ids,
        "attention_mask": ids > 0,
        "labels": torch.tensor([r["label"] for r in rows]),
    }


@pytest.mark.parametrize("through_loader", [False, True])
@pytest.mark.parametrize("numbered", [False, True])
def test_lora_where_only_the_adapter_travels(through_loader, numbered):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=20, intermediate_size=8, num_labels=3, **sizes)
    config.initializer_range = 0.5
    lora = peft.LoraConfig(task_type="SEQ_CLS", r=2, init_lora_weights=False)
    model = peft.get_peft_model(transformers.BertForSequenceClassification(config), lora).eval()
    rows = [
        {"input_ids": t, "label": int(y), "text": "unused"} for t, y in zip(TOKENS, Y, strict=True)
    ]
    losses = [model(**collate_text([row])).loss for row in rows]
    adapter = peft.get_peft_model_state_dict(model, model.state_dict(keep_vars=True))
    expected = by_autograd(adapter, losses)

    names = map(str, range(99)) if numbered else adapter
    message = request(
        dict(zip(names, (t.detach().numpy() for t in adapter.values()), strict=False))
    )
    for tensor in adapter.values():
        tensor.detach().zero_()
    data = DataLoader(rows, 4, collate_fn=collate_text) if through_loader else rows
    total = decoded_sum(message, lambda m, _: example_level_reply(m, model, F.cross_entropy, data))
    assert total == close(expected)


WEIGHTS = torch.tensor([1.0, 9.0])


@pytest.mark.parametrize(
    "loss",
    [
        nn.CrossEntropyLoss(WEIGHTS),
        lambda out, y: F.nll_loss(out.log_softmax(1), y, WEIGHTS),
        lambda out, y: F.cross_entropy(out, F.one_hot(y, 2).float(), weight=WEIGHTS),
        lambda out, y: nn.BCEWithLogitsLoss(pos_weight=WEIGHTS[1])(out[:, 1], y.float()),
    ],
)
@pytest.mark.parametrize("clip_norm", [0.1, 10.0])
def test_class_weights_balance_a_rare_class_with_or_without_clipping(loss, clip_norm):
    """At p = 0.5, one positive of weight 9 cancels nine negatives."""
    model, data = nn.Linear(1, 2), [(torch.zeros(1), int(index == 0)) for index in range(10)]
    nn.init.zeros_(model.bias)
    assert abs(sum_of(model, loss, data, clip_norm)).max() < 0.001 * clip_norm
    assert abs(sum_of(model, loss, data[1:], clip_norm)).max() > 0.4 * clip_norm


@pytest.mark.parametrize(
    ("data", "cure"),
    [
        ([{"a": 1, "b": 2, "label": 0}], "Pass prepare="),
        ([{"image": Image.new("L", (2, 2)), "label": 0}], "Turn it into a tensor"),
        ((X, Y), "list(zip(X, y))"),
        (zip(X, Y, strict=True), "list(dataset)"),
        (DataLoader(table().to_iterable_dataset()), "list(dataset)"),
    ],
)
def test_other_forms_name_their_cure(data, cure, caplog):
    with pytest.raises(AssertionError):
        sum_of(nn.Linear(5, 3), F.cross_entropy, data)
    assert cure in caplog.text


@pytest.mark.parametrize(
    ("arrays", "cure"),
    [
        ({"weight": (3, 5)}, "no array for bias"),
        ({"weight": (3, 5), "offset": (3,)}, "no array named"),
        ({"weight": (3, 4), "bias": (3,)}, "differ in shape"),
    ],
)
def test_a_model_that_does_not_match_the_message_is_explained_to_the_server(arrays, cure):
    message = request({name: np.zeros(shape, np.float32) for name, shape in arrays.items()})
    with pytest.raises(AssertionError, match=cure):
        decoded_sum(message, lambda m, _: example_level_reply(m, nn.Linear(5, 3), None, PAIRS))


@pytest.mark.parametrize("as_frame", [False, True])
def test_gradients_without_torch_are_isolated_and_match_autograd(as_frame):
    model, scratch = nn.Linear(5, 1), np.zeros(5)
    expected = by_autograd(model, [(model(x) - y).square().sum() / 2 for x, y in PAIRS])
    rows = np.column_stack([X, Y])

    def gradient(weights, row):
        row = np.asarray(row)
        scratch[:] += row[:5]  # It would add up the examples, if it were not put back.
        error = weights["weight"] @ scratch + weights["bias"] - row[5]
        return {"bias": error, "weight": error * scratch[None]}

    data = np.vstack([rows, np.full(6, np.nan)])
    data = pd.DataFrame(data) if as_frame else data
    message = request({name: tensor.numpy() for name, tensor in model.state_dict().items()})
    total = decoded_sum(message, lambda m, _: example_gradients_reply(m, gradient, data))
    assert total == close(expected)


@pytest.mark.parametrize(
    "gradient", [lambda w, _: {}, lambda w, _: [w["w"]], lambda w, _: w["w"].fill(1)]
)
def test_a_wrong_gradient_function_is_an_error(gradient, caplog):
    with pytest.raises(AssertionError, match="Every example failed"):
        decoded_sum(request(), lambda m, _: example_gradients_reply(m, gradient, [1, 2]))
    assert "must return a dict with 'w'" in caplog.text or "read-only" in caplog.text
