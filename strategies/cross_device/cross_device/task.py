"""What the server and the nodes both derive from the run config."""

from collections.abc import Mapping, Sequence
from typing import Any

from flwr_mvu.vision.features import Examples, load_examples, model_in
from flwr_mvu.vision.strokes import stroke_examples


def examples(config: Mapping[str, Any]) -> Sequence[Examples]:
    """Return the training and the test examples."""
    model = model_in(config)  # This refuses strokes beside a backbone.
    if config["strokes"]:
        return stroke_examples(config["dataset"], config["data"])
    return load_examples(config["dataset"], config["data"], model)


def with_pool_size(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config with `mvu-devices`: a node's equal share of the training examples."""
    train_examples, _ = examples(config)
    pool_size = len(train_examples.labels) // config["num-nodes"]
    return {**config, "mvu-devices": pool_size}
