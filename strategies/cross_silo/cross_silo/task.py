"""What the server and the nodes both derive from the run config."""

from collections.abc import Mapping
from typing import Any

from flwr_mvu.vision import recipes
from flwr_mvu.vision.features import model_in


def with_centring(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config with `mvu-statistics-share`, the budget's part for the features' mean."""
    passes = config["mvu-reports"]  # With 0, mvu-rounds decides.
    rounds = passes * config["mvu-batches"] or config["mvu-rounds"]
    rounds_for_mean = recipes.centre_rounds(model_in(config), config["centre-rounds"], rounds)
    return {**config, "mvu-statistics-share": rounds_for_mean / rounds}
