"""A silo. Replace `share` with your own data set."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy
from torch.utils.data import Subset, TensorDataset

from flwr_mvu import MVUMod, example_level_reply, example_statistics_reply
from flwr_mvu.vision import centring, models
from flwr_mvu.vision.features import (
    Examples,
    load_examples,
    model_in,
    simulated_silos,
    training_ids,
)

from .task import with_centring


def private(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """MVUMod, told the centring's share. Flower forbids changing the run config, hence the copy."""
    context = copy.copy(context)
    context.run_config = with_centring(context.run_config)
    return MVUMod()(message, context, call_next)


app = ClientApp(mods=[private])


@app.query()
def statistics(message: Message, context: Context) -> Message:
    examples, rows, _ = share(context.run_config, context.node_config)
    return example_statistics_reply(message, [{"features": examples.inputs[row]} for row in rows])


@app.train()
def train(message: Message, context: Context) -> Message:
    examples, rows, ids = share(context.run_config, context.node_config)
    dataset = Subset(TensorDataset(*map(torch.from_numpy, examples)), rows)
    if centring.DIRECTION in message.content.array_records["arrays"]:
        model: torch.nn.Module = centring.CentredLinear(examples.inputs.shape[1])
    else:
        model = models.model_for(examples.inputs)
        model.register_forward_pre_hook(lambda _, inputs: inputs[0].float())  # From float16.
    return example_level_reply(message, model, cross_entropy, dataset, ids=ids)


def share(config: Mapping[str, Any], node: Mapping[str, Any]) -> tuple[Examples, Any, list[int]]:
    """Return a data set, this node's rows in it and their ids. Of its own folder it has all."""
    source = config["dataset"], node.get("data", config["data"])
    shared = "data" not in node
    examples = load_examples(*source, model_in(config), shared)[0]
    ids = training_ids(*source, shared)
    rows = np.arange(len(ids))
    if shared:
        split = config["num-nodes"], config["split"], config["dirichlet-alpha"]
        rows = simulated_silos(*source, *split)[node["partition-id"]]
    return examples, rows.tolist(), ids[rows].tolist()
