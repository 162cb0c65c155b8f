"""A silo, which protects each of its examples. To train on your own data, replace `share`."""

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


def private_mod(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """Run MVUMod with the centring's share of the budget in its run config."""
    context = copy.copy(context)  # Flower forbids changing the run config itself.
    context.run_config = with_centring(context.run_config)
    return MVUMod()(message, context, call_next)


app = ClientApp(mods=[private_mod])


@app.query()
def statistics(message: Message, context: Context) -> Message:
    """Answer the server's question about the features' mean."""
    examples, rows, _ = share(context.run_config, context.node_config)
    records = [{"features": examples.inputs[row]} for row in rows]
    return example_statistics_reply(message, records)


@app.train()
def train(message: Message, context: Context) -> Message:
    """Reply with the sum of the examples' clipped gradients. The mod adds the noise."""
    examples, rows, ids = share(context.run_config, context.node_config)
    tensors = TensorDataset(torch.from_numpy(examples.inputs), torch.from_numpy(examples.labels))
    dataset = Subset(tensors, rows)
    model = build_model(message, examples)
    return example_level_reply(message, model, cross_entropy, dataset, ids=ids)


def build_model(message: Message, examples: Examples) -> torch.nn.Module:
    """Return a model of the kind whose arrays the server has sent."""
    if centring.DIRECTION in message.content.array_records["arrays"]:
        return centring.CentredLinear(features=examples.inputs.shape[1])
    model = models.model_for(examples.inputs)
    model.register_forward_pre_hook(lambda _, inputs: inputs[0].float())  # They are float16.
    return model


def share(
    config: Mapping[str, Any], node_config: Mapping[str, Any]
) -> tuple[Examples, list[int], list[int]]:
    """Return a data set, this node's rows in it, and their lasting ids.

    A node whose config names its own `data` uses all of that. Others split the run's data.
    """
    dataset = config["dataset"]
    shared = "data" not in node_config
    data = config["data"] if shared else node_config["data"]
    examples, _ = load_examples(dataset, data, model_in(config), shared=shared)
    ids = training_ids(dataset, data, shared=shared)
    if shared:
        silos = simulated_silos(
            dataset, data, config["num-nodes"], config["split"], config["dirichlet-alpha"]
        )
        rows = silos[node_config["partition-id"]]
    else:
        rows = np.arange(len(ids))
    return examples, rows.tolist(), ids[rows].tolist()
