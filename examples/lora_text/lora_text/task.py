"""The models and the data: which chapter of ICD-10-CM does a diagnosis belong to?

The 12,000 diagnoses are from the US National Center for Health Statistics, through the package
simple-icd-10-cm. With `causal = true`, a language model learns to write them.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

import simple_icd_10_cm as icd
import torch
from flwr.app import ArrayRecord, Context
from peft import LoraConfig, get_peft_model
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModel, AutoModelForCausalLM, AutoTokenizer
from transformers.modeling_outputs import SequenceClassifierOutput

from flwr_mvu import split_by_id

NODES = 5
CHAPTERS = 22
MAX_TOKENS = 32
CATEGORY_LENGTH = 3
"""The characters of a code that name its category. One more names the subcategory."""
PADDING = -1
IGNORED_LABEL = -100

Config = Mapping[str, Any]
Row = dict[str, Any]


class Classifier(torch.nn.Module):
    """A head on the mean of the tokens' states, for which a sentence encoder was trained."""

    def __init__(self, name: str) -> None:
        super().__init__()
        torch.manual_seed(0)  # A frozen layer that starts at random must be the same everywhere.
        base = AutoModel.from_pretrained(name)
        self.encoder = get_peft_model(base, LoraConfig(r=4, lora_alpha=1, target_modules=["value"]))
        self.head = torch.nn.Linear(base.config.hidden_size, CHAPTERS)

    def forward(self, input_ids: Any, attention_mask: Any = None, labels: Any = None) -> Any:
        """Return the logits, and with labels also the loss."""
        mask = torch.ones_like(input_ids) if attention_mask is None else attention_mask
        states = self.encoder(input_ids=input_ids, attention_mask=mask).last_hidden_state
        mean_state = (states * mask[..., None]).sum(dim=1) / mask.sum(dim=1, keepdim=True)
        logits = self.head(mean_state)
        loss: Any = None if labels is None else cross_entropy(logits, labels)
        return SequenceClassifierOutput(loss=loss, logits=logits)


def network(config: Config) -> Any:
    """Return the model that the run config names. A process loads it once."""
    return _network(config["model"], causal=config["causal"])


@cache
def _network(name: str, *, causal: bool) -> Any:
    if causal:
        lora = LoraConfig(task_type="CAUSAL_LM", r=2, lora_alpha=2, fan_in_fan_out=True)
        return get_peft_model(AutoModelForCausalLM.from_pretrained(name), lora)
    return Classifier(name).eval()


def all_rows(config: Config) -> list[Row]:
    """Return each diagnosis as tokens. Rows need no padding, as the model sees one at a time."""
    return _all_rows(config["model"], causal=config["causal"])


@cache
def _all_rows(name: str, *, causal: bool) -> list[Row]:
    codes = _diagnosis_codes()
    texts = [icd.get_description(code) for code in codes]
    tokens = AutoTokenizer.from_pretrained(name)(texts, truncation=True, max_length=MAX_TOKENS)
    rows = []
    for code, ids in zip(codes, tokens["input_ids"], strict=True):
        if len(ids) > 1:  # A language model needs a next token to predict.
            labels = ids if causal else _chapter(code)
            rows.append({"input_ids": ids, "labels": labels, "category": code[:CATEGORY_LENGTH]})
    return rows


def _diagnosis_codes() -> list[str]:
    """Return the categories and their direct subcategories."""
    codes = set(icd.get_all_codes(with_dots=False))
    short_codes = [code for code in codes if len(code) <= CATEGORY_LENGTH + 1]
    return sorted(code for code in short_codes if icd.is_category_or_subcategory(code))


def _chapter(code: str) -> int:
    """Return the code's chapter, counted from 0."""
    return int(icd.get_ancestors(code)[-1]) - 1


def split(rows: list[Row]) -> list[list[Row]]:
    """Return the rows for training, and those for evaluation. Like diagnoses stay together."""
    return split_by_id(rows, ids=[row["category"] for row in rows], test_size=0.1)


def node_rows(context: Context) -> list[list[Row]]:
    """Return the node's rows for training, and those for evaluation."""
    partition = int(context.node_config["partition-id"])
    partitions = int(context.node_config["num-partitions"])
    return split(all_rows(context.run_config)[partition::partitions])


def padded(rows: list[Row]) -> dict[str, torch.Tensor]:
    """Return the rows as one batch, for training without privacy and for the exact score."""

    def stacked(key: str, padding: int) -> torch.Tensor:
        tensors = [torch.tensor(row[key]) for row in rows]
        if tensors[0].ndim == 0:  # A classifier's labels.
            return torch.stack(tensors)
        return pad_sequence(tensors, batch_first=True, padding_value=padding)

    input_ids = stacked("input_ids", PADDING)
    return {
        "input_ids": input_ids.clamp(min=0),
        "attention_mask": input_ids != PADDING,
        "labels": stacked("labels", IGNORED_LABEL),
    }


@torch.no_grad()
def exact_score(config: Config, arrays: ArrayRecord) -> str:
    """Return the score on all held-out rows, without noise. Only a simulation can know it."""
    model = network(config)
    model.load_state_dict(arrays.to_torch_state_dict(), strict=False)
    _, test_rows = split(all_rows(config))
    total = 0.0
    for length in {len(row["input_ids"]) for row in test_rows}:
        batch = padded([row for row in test_rows if len(row["input_ids"]) == length])
        outputs = model(**batch)
        if config["causal"]:
            total += float(outputs.loss) * len(batch["labels"])
        else:
            total += float((outputs.logits.argmax(dim=1) == batch["labels"]).sum())
    score = "loss" if config["causal"] else "accuracy"
    return f"{score}: {total / len(test_rows):.4f}"
