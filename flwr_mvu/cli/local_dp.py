"""What the noise of the cross-device app is worth as true local DP, for `demo` to print.

The app has the paper's zero-out adjacency, whose epsilon is far smaller than that under replace.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flwr_mvu.accounting.adjacency import REPLACE
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.index import IndexMechanism
from flwr_mvu.mechanisms.mvu import MVUMechanism
from flwr_mvu.mechanisms.normal import NormalNoise


def epsilon_under_replace(config: dict[str, Any]) -> float:
    """Return the epsilon between any two updates of a device, in the run that has just ended.

    The delta and the accountant are those of the run `config`.
    """
    with np.load(Path(config["output"], "model.npz")) as model:
        dimension = model["weights"].size
    settings = run_settings(config | {"mvu-batches": 1})  # A device is in one batch of a pass.
    plan = terms_from(settings).for_model(dimension)
    total = cost_under_replace(plan.mechanism, dimension) * settings["mvu-reports"]
    return total.epsilon(settings["mvu-delta"], plan.accountant)


def cost_under_replace(mechanism: Mechanism, dimension: int) -> Cost:
    """Return the bounds on one report of this very noise, between any two clipped updates."""
    if isinstance(mechanism, MVUMechanism):
        return mechanism.pipeline(dimension).cost(REPLACE)
    if isinstance(mechanism, IndexMechanism):
        selection = mechanism.selection
        levels = replace(selection.levels, adjacency=REPLACE)
        return replace(selection, levels=levels).cost()
    if isinstance(mechanism, NormalNoise):
        same_noise = type(mechanism)(mechanism.noise_multiplier, mechanism.clip_norm, REPLACE)
        return same_noise.cost(dimension)
    raise ValueError(f"The epsilon of {mechanism!r} under replace adjacency is not known.")


def explain_both_epsilons(epsilons: Mapping[str, float], accountant: str) -> str:
    """Return what the two adjacencies hide, with each mechanism's epsilon under replace."""
    listed = ", ".join(f"{epsilon:.3g} for {name}" for name, epsilon in epsilons.items())
    return (
        "Zero-out is the paper's guarantee: it hides whether a device sent its update or zeros. "
        "True local DP (replace) hides which update it sent. There the same noise has an epsilon "
        f"of {listed}, by the {accountant} accountant."
    )
