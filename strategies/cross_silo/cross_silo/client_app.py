"""A silo. Replace `local_data` to train on your own."""

from collections.abc import Mapping
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

from flwr_mvu import MVUMod, example_level_reply
from flwr_mvu.vision.features import Examples, load_examples
from flwr_mvu.vision.models import as_dataset, model_for
from flwr_mvu.vision.splits import silo_rows

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    dataset, ids = local_data(context.run_config, context.node_config)
    model = model_for(dataset.tensors[0].numpy())
    return example_level_reply(message, model, cross_entropy, dataset, ids=ids)


def local_data(
    config: Mapping[str, Any], node: Mapping[str, Any]
) -> tuple[TensorDataset, list[int]]:
    """Return this silo's share of a public data set. Row numbers in that set serve as ids."""
    data = load_examples(config["dataset"], node.get("data", config["data"]), config["model"])[0]
    shares = silo_rows(data.labels, config["num-nodes"], config["split"], config["dirichlet-alpha"])
    rows = shares[node["partition-id"]]
    return as_dataset(Examples(data.inputs[rows], data.labels[rows])), rows.tolist()
