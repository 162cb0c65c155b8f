"""A silo. Replace `Share` with your own data set."""

from collections.abc import Mapping
from typing import Any

import torch
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from torch.nn.functional import cross_entropy

from flwr_mvu import MVUMod, example_level_reply
from flwr_mvu.vision.features import load_examples
from flwr_mvu.vision.models import model_for
from flwr_mvu.vision.splits import silo_rows

app = ClientApp(mods=[MVUMod()])


@app.train()
def train(message: Message, context: Context) -> Message:
    share = Share(context.run_config, context.node_config)
    model = model_for(share.data.inputs)
    return example_level_reply(message, model, cross_entropy, share, ids=share.ids)


class Share:
    """This silo's part of a public data set. Row numbers in that set serve as ids."""

    def __init__(self, config: Mapping[str, Any], node: Mapping[str, Any]) -> None:
        source = node.get("data", config["data"])
        self.data = load_examples(config["dataset"], source, config["model"])[0]
        split = config["num-nodes"], config["split"], config["dirichlet-alpha"]
        self.ids = silo_rows(self.data.labels, *split)[node["partition-id"]].tolist()

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, index: int) -> tuple[torch.Tensor, int]:
        row = self.ids[index]
        return torch.tensor(self.data.inputs[row]).float(), int(self.data.labels[row])
