"""A silo. Replace `Share` with your own data set."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy

from flwr_mvu import MVUMod, example_level_reply
from flwr_mvu.vision.features import load_examples, training_ids
from flwr_mvu.vision.models import model_for
from flwr_mvu.vision.splits import silo_rows

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    share = Share(context.run_config, context.node_config)
    model = model_for(share.data.inputs)
    return example_level_reply(message, model, cross_entropy, share, ids=share.ids)


class Share:
    """All of the node's own folder, or else its part of the run's public data set."""

    def __init__(self, config: Mapping[str, Any], node: Mapping[str, Any]) -> None:
        source = config["dataset"], node.get("data", config["data"])
        self.data, ids = load_examples(*source, config["model"])[0], training_ids(*source)
        self.rows = np.arange(len(ids))
        if "data" not in node:
            split = config["num-nodes"], config["split"], config["dirichlet-alpha"]
            self.rows = silo_rows(self.data.labels, *split, ids)[node["partition-id"]]
        self.ids = ids[self.rows].tolist()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        row = self.rows[index]
        return torch.tensor(self.data.inputs[row]).float(), int(self.data.labels[row])
