"""Texts of many lengths share chunks, and their sum is that of the texts as they are."""

import numpy as np
import pytest
import torch
import transformers
from torch import nn
from torch.nn import functional as F

from flwr_mvu.per_example.torch.binding import evaluating
from flwr_mvu.per_example.torch.lane_summer import LaneSummer
from flwr_mvu.per_example.torch.padding import public_length
from tests.per_example.neighbours import exact_sum

SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 20}
SIZES |= {"intermediate_size": 16, "initializer_range": 0.3}
NO_DROPOUT = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}


def classifier(positions=32):
    config = transformers.BertConfig(max_position_embeddings=positions, **SIZES, **NO_DROPOUT)
    return transformers.BertForSequenceClassification(config)


def language_model():
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(**SIZES))


class IgnoresItsMask(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(20, 2)

    def forward(self, input_ids, attention_mask):
        return self.words(input_ids).mean(1)


class PoolsPairs(IgnoresItsMask):
    """Padding changes it only for a text of an odd length."""

    def forward(self, input_ids, attention_mask):
        pairs = F.avg_pool1d((self.words(input_ids) * attention_mask[..., None]).mT, 2)
        return pairs.sum(2)


class MergesForEval(nn.Module):
    """As LoRA's layers do, it changes a frozen weight in `eval`, and changes it back in `train`."""

    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(20, 512).requires_grad_(False)
        self.head = nn.Linear(512, 2)

    def train(self, mode=True):
        self.words.weight.data += self.training - mode
        return super().train(mode)

    def forward(self, input_ids, attention_mask):
        return self.head((self.words(input_ids) * attention_mask[..., None]).sum(1))


def test_the_trial_of_padding_changes_no_weight():
    model = MergesForEval()
    before = model.words.weight.clone()
    exact_sum(model, list(texts(False)))
    assert torch.equal(model.words.weight, before)


def test_after_an_evaluation_a_model_trains_as_before():
    model = MergesForEval()
    before = model.words.weight.clone()
    with evaluating(model, {"head.bias": np.zeros(2, np.float32)}):
        assert not torch.allclose(model.words.weight, before)
    assert torch.allclose(model.words.weight, before, atol=1e-6)


def texts(each_token):
    for length in range(3, 21):
        tokens = torch.randint(1, 20, (length,))
        inputs = {"input_ids": tokens, "attention_mask": torch.ones_like(tokens)}
        yield inputs, tokens if each_token else length % 2


@pytest.mark.parametrize(
    ("build", "loss", "lengths"),
    [
        (classifier, F.cross_entropy, {8, 16, 24}),
        (language_model, None, {8, 16, 24}),
        (lambda: classifier(positions=20), None, {8, 16, 17, 18, 19, 20}),
        (IgnoresItsMask, F.cross_entropy, set(range(3, 21))),
        (PoolsPairs, F.cross_entropy, {*range(3, 21, 2), 8, 16, 24}),
    ],
)
def test_texts_are_padded_where_that_changes_nothing(build, loss, lengths, alone, monkeypatch):
    seen, add = set(), LaneSummer._add_clipped

    def noting(self, computed, chunk):
        seen.add(len(chunk.group.layout.filler.leaves[0]))
        return add(self, computed, chunk)

    monkeypatch.setattr(LaneSummer, "_add_clipped", noting)
    torch.manual_seed(0)
    model, data = build(), list(texts(build is language_model))
    total = exact_sum(model, data, loss)
    assert (seen, len(alone), model.training) == (lengths, 0, True)
    assert np.linalg.norm(total) > 0.5
    assert total == pytest.approx(exact_sum(model, data, loss, most_at_once=1), abs=1e-4)


def test_a_text_without_tokens_costs_itself_alone():
    model, data = classifier(), list(texts(False))
    odd = {"input_ids": None, "attention_mask": None}, None
    assert exact_sum(model, [odd, *data], None) == pytest.approx(
        exact_sum(model, data, None), abs=1e-4
    )


def test_padding_adds_at_most_a_quarter_or_seven_tokens():
    padded = {length: public_length(length) for length in range(1, 4097)}
    assert all(0 <= new - old <= max(7, old / 4) for old, new in padded.items())
    assert len({padded[length] for length in range(1, 513)}) == 20
