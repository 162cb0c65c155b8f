"""Pretrained models as people use them, against plain autograd.

The models are tiny. With REAL_WEIGHTS=1, they are the real ones from the Hugging Face cache.
"""

import os
from functools import partial

import numpy as np
import peft
import pytest
import torch
import transformers as hf
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from flwr_mvu import MVUMod, example_level_reply, trainable_arrays
from tests.flower.fakes import context, numpy, request
from tests.per_example.probe import by_autograd, decoded_sum, sum_of

IS_REAL = bool(os.environ.get("REAL_WEIGHTS"))
SMALL = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
TINY = {
    "sentence-transformers/all-MiniLM-L6-v2": hf.BertConfig(
        vocab_size=50, intermediate_size=16, initializer_range=0.2, **SMALL
    ),
    "distilbert/distilgpt2": hf.GPT2Config(vocab_size=50, bos_token_id=0, eos_token_id=0, **SMALL),
    "google-t5/t5-small": hf.T5Config(
        vocab_size=50, d_kv=8, d_ff=16, decoder_start_token_id=0, **SMALL
    ),
    "facebook/dinov2-small": hf.Dinov2Config(image_size=28, **SMALL),
}
BERT, GPT, T5, DINO = TINY
TEXTS = torch.randint(5, 50, (4, 6), generator=torch.Generator().manual_seed(0)).tolist()
CLASSIFIED = [{"input_ids": ids, "labels": ids[0] % 2} for ids in TEXTS]
CONTINUED = [{"input_ids": ids, "labels": ids} for ids in TEXTS]


def load(kind, name):
    torch.manual_seed(0)
    return kind.from_pretrained(name) if IS_REAL else kind.from_config(TINY[name])


def lora(base, task=None, adapter_name="default", **options):
    is_gpt = base.config.model_type == "gpt2"
    config = peft.LoraConfig(
        task_type=task, r=2, init_lora_weights=False, fan_in_fan_out=is_gpt, **options
    )
    return peft.get_peft_model(base, config, adapter_name).eval()


def classifier(**options):
    return lora(load(hf.AutoModelForSequenceClassification, BERT), "SEQ_CLS", **options)


def batched(row):
    return {key: torch.as_tensor(value)[None] for key, value in row.items()}


def check(model, rows, loss=None, data=None, tolerance=0.001, **options):
    """The sum of `data` must be that of the model's own loss on `rows`."""
    trained = {name: each for name, each in model.named_parameters() if each.requires_grad}
    expected = by_autograd(trained, (model(**batched(row)).loss for row in rows), 1e-3) * 1e3
    found = 1e3 * decoded_sum(
        request(numpy(trainable_arrays(model))),
        lambda message, _: example_level_reply(message, model, loss, data or rows, **options),
        clip_norm=1e-3,
    )
    assert np.linalg.norm(expected) > 0.5
    assert np.linalg.norm(found - expected) < 1.3e-4 * (len(expected) ** 0.5 + 6) + tolerance


def padded(rows):
    return hf.default_data_collator([{**row, "attention_mask": [1] * 6} for row in rows])


OWN_LOSSES = {
    "causal": (hf.AutoModelForCausalLM, GPT, "CAUSAL_LM", lambda ids: ids),
    "seq2seq": (hf.AutoModelForSeq2SeqLM, T5, "SEQ_2_SEQ_LM", lambda ids: ids[:3]),
    "tokens": (hf.AutoModelForTokenClassification, BERT, "TOKEN_CLS", lambda _: [-100, 0, 1] * 2),
}


@pytest.mark.parametrize("collated", [False, True])
@pytest.mark.parametrize("task", OWN_LOSSES)
def test_a_models_own_loss(task, collated):
    kind, name, task_type, labels = OWN_LOSSES[task]
    rows = [{"input_ids": ids, "labels": labels(ids)} for ids in TEXTS]
    loader = DataLoader(rows, 2, collate_fn=padded) if collated else None
    check(lora(load(kind, name), task_type), rows, data=loader)


def test_every_key_that_the_model_takes_reaches_it():
    rows = [row | {"position_ids": [9, 7, 5, 3, 1, 0]} for row in CLASSIFIED]
    check(classifier(), rows, F.cross_entropy, [row | {"text": "unused"} for row in rows])


@pytest.mark.parametrize(
    "form",
    [
        lambda row: row | {"output_hidden_states": True},
        lambda row: hf.BatchEncoding(row | {"input_ids": torch.tensor([row["input_ids"]])}),
    ],
    ids=["a flag", "a tokeniser's batch of one"],
)
def test_rows_as_tokenisers_give_them_with_a_partial_loss(form):
    loss = partial(F.cross_entropy, reduction="sum")
    check(classifier(), CLASSIFIED, loss, list(map(form, CLASSIFIED)))


def test_an_image_processors_output_from_prepare():
    base = load(hf.AutoModelForImageClassification, DINO).eval().requires_grad_(False)
    base.classifier.requires_grad_()
    images = torch.randn(3, 3, 28, 28, generator=torch.Generator().manual_seed(0))
    rows = [{"pixel_values": image, "labels": 1} for image in images]

    def prepare(row):
        return hf.BatchFeature({"pixel_values": row["pixel_values"][None]}), row["labels"]

    check(base, rows, F.cross_entropy, prepare=prepare)


def resized():
    base = load(hf.AutoModelForCausalLM, GPT)
    base.resize_token_embeddings(base.config.vocab_size + 2, mean_resizing=False)
    return lora(base, "CAUSAL_LM")


def tuned(config, **options):
    config = config(task_type="CAUSAL_LM", num_virtual_tokens=2, **options)
    return lambda: peft.get_peft_model(load(hf.AutoModelForCausalLM, GPT), config).eval()


RECIPES = {
    "resized embeddings": resized,
    "prompt tuning": tuned(peft.PromptTuningConfig),
    "prefix tuning": tuned(peft.PrefixTuningConfig),
    "p-tuning": tuned(peft.PromptEncoderConfig, encoder_hidden_size=8),
    "a named adapter": lambda: lora(load(hf.AutoModelForCausalLM, GPT), "CAUSAL_LM", "mine"),
    "a bfloat16 base": lambda: lora(load(hf.AutoModelForCausalLM, GPT).bfloat16(), "CAUSAL_LM"),
}


@pytest.mark.parametrize("recipe", RECIPES)
def test_trainable_arrays_serve_every_recipe(recipe):
    check(RECIPES[recipe](), CONTINUED, tolerance=0.1 if "16" in recipe else 0.001)


def test_reentrant_checkpoints_train_the_adapter():
    model = classifier().train()
    for layer in model.modules():
        if isinstance(layer, nn.Dropout):
            layer.p = 0.0
    message = request(numpy(trainable_arrays(model)))

    def total():
        return decoded_sum(message, lambda m, _: example_level_reply(m, model, None, CLASSIFIED))

    plain = total()
    model.gradient_checkpointing_enable({"use_reentrant": True})
    assert np.linalg.norm(plain[:32]) > 0.002
    assert total() == pytest.approx(plain, abs=0.001)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_in_a_small_model(reentrant):
    class Net(nn.Sequential):
        def forward(self, x):
            return self[1](checkpoint(self[0], x, use_reentrant=reentrant).tanh())

    torch.manual_seed(0)
    model, rows = Net(nn.Linear(3, 4), nn.Linear(4, 2)), [(x, 1) for x in torch.randn(12, 3)]
    losses = (F.cross_entropy(model[1](model[0](x).tanh()), torch.tensor(y)) for x, y in rows)
    expected = by_autograd(model, losses)
    assert sum_of(model, F.cross_entropy, rows) == pytest.approx(expected, abs=0.001)


@pytest.mark.parametrize("limits", [{}, {"mvu_epsilon": 3.0, "mvu_adjacency": "add-remove"}])
def test_a_node_with_other_frozen_weights_says_so_and_spends_nothing(limits, caplog, tmp_path):
    server, node = (lora(load(hf.AutoModelForSequenceClassification, BERT)) for _ in "ab")
    config = {"mvu-epsilon": 3.0, "mvu-rounds": 1, "mvu-examples": 4}

    def reply(model):
        def handler(message, _):
            return example_level_reply(message, model, None, CLASSIFIED)

        where = context(run_config=config, **limits)
        where.node_config.pop("mvu-ledger", None)
        return MVUMod(ledger=tmp_path / "node.db")(
            request(numpy(trainable_arrays(server))), where, handler
        )

    nn.init.normal_(node.classifier.weight)
    assert "not the server's" in reply(node).error.reason
    assert "classifier.weight on this node" in caplog.text
    assert reply(server).has_content()  # The one report is still to be had.


@pytest.mark.parametrize(
    ("loss", "target"),
    [
        (nn.BCEWithLogitsLoss(pos_weight=torch.tensor([1.0] * 9 + [99])), torch.eye(10)[0]),
        (
            lambda scores, y: F.cross_entropy(scores.view(1, 2, 5), y, torch.tensor([1.0, 99])),
            torch.zeros(5, dtype=torch.long),
        ),
    ],
    ids=["labels", "pixels"],
)
def test_weights_among_several_targets_leave_an_example_its_whole_clip_norm(loss, target):
    total = sum_of(nn.Linear(3, 10), loss, [(torch.ones(3), target)], clip_norm=0.01)
    assert np.linalg.norm(total) == pytest.approx(0.01, rel=0.01)
