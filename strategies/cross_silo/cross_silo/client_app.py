"""A silo. Replace `share` with your own data set."""

from collections.abc import Mapping
from typing import Any

import torch
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

from flwr_mvu import MVUMod, example_level_reply
from flwr_mvu.vision import centring, models
from flwr_mvu.vision.features import Examples, load_examples, training_ids
from flwr_mvu.vision.splits import silo_rows

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    examples, ids = share(context.run_config, context.node_config)
    direction = message.content.array_records["arrays"].get(centring.DIRECTION)
    if direction is None:
        model, dataset = models.model_for(examples.inputs), models.as_dataset(examples)
    else:  # This model takes the features in float16, as they are stored.
        model = centring.CentredLinear(examples.inputs.shape[1])
        dataset = TensorDataset(*map(torch.from_numpy, examples))
    is_centring = direction is not None and not direction.numpy().any()
    loss = centring.mean_loss if is_centring else cross_entropy
    return example_level_reply(message, model, loss, dataset, ids=ids)


def share(config: Mapping[str, Any], node: Mapping[str, Any]) -> tuple[Examples, list[int]]:
    """Return all of the node's own folder, or else its part of the run's data, and the ids."""
    source = config["dataset"], node.get("data", config["data"])
    (inputs, labels), ids = load_examples(*source, config["model"])[0], training_ids(*source)
    split = config["num-nodes"], config["split"], config["dirichlet-alpha"]
    rows = (
        range(len(ids)) if "data" in node else silo_rows(labels, *split, ids)[node["partition-id"]]
    )
    return Examples(inputs[rows], labels[rows]), ids[rows].tolist()
