"""A silo. Replace `share` with your own data set."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy
from torch.utils.data import Subset, TensorDataset

from flwr_mvu import MVUMod, example_level_reply
from flwr_mvu.vision import centring, models
from flwr_mvu.vision.features import Examples, load_examples, training_ids
from flwr_mvu.vision.splits import silo_rows

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    examples, rows, ids = share(context.run_config, context.node_config)
    dataset = Subset(TensorDataset(*map(torch.from_numpy, examples)), rows)
    direction = message.content.array_records["arrays"].get(centring.DIRECTION)
    if direction is None:
        model = models.model_for(examples.inputs)
        model.register_forward_pre_hook(lambda _, inputs: inputs[0].float())  # From float16.
    else:
        model = centring.CentredLinear(examples.inputs.shape[1])
    is_centring = direction is not None and not direction.numpy().any()
    loss = centring.mean_loss if is_centring else cross_entropy
    return example_level_reply(message, model, loss, dataset, ids=ids)


def share(config: Mapping[str, Any], node: Mapping[str, Any]) -> tuple[Examples, Any, list[int]]:
    """Return a data set, this node's rows in it and their ids. Of its own folder it has all."""
    source = config["dataset"], node.get("data", config["data"])
    shared = "data" not in node
    examples, ids = (
        load_examples(*source, config["model"], shared)[0],
        training_ids(*source, shared),
    )
    rows = np.arange(len(ids))
    if shared:
        split = config["num-nodes"], config["split"], config["dirichlet-alpha"]
        rows = silo_rows(examples.labels, *split, ids)[node["partition-id"]]
    return examples, list(map(int, rows)), ids[rows].tolist()
