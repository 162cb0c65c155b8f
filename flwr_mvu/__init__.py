"""Local differential privacy for Flower at one bit per coordinate or less.

List `MVUMod` on the ClientApp, and wrap the server's strategy in `MVUStrategy`. The public API is
what this module exports. Bad arguments raise `ValueError`.

What the ready apps and a study's settings name also stays, so that copies of them keep working:
`flower.config`, `flower.sgd`, the two `flower.*.study:app`, and their imports from `vision`. All
else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from flwr_mvu.accounting.budget import Budget
from flwr_mvu.mechanisms.ball import BallMechanism
from flwr_mvu.mechanisms.custom import CustomMechanism
from flwr_mvu.mechanisms.discrete import DiscreteGaussianMechanism
from flwr_mvu.mechanisms.gaussian import GaussianMechanism, SignMechanism
from flwr_mvu.mechanisms.index import IndexMechanism
from flwr_mvu.mechanisms.mvu import MVUMechanism
from flwr_mvu.mechanisms.position import PositionMechanism
from flwr_mvu.mechanisms.scalar import ScalarMechanism
from flwr_mvu.outputs import set_aside
from flwr_mvu.per_example.splitting import split_by_id
from flwr_mvu.queries.columns import Category, Number, Vector
from flwr_mvu.tables.closed_forms import randomized_response_table
from flwr_mvu.tables.design import design_table
from flwr_mvu.tables.table import Table

if TYPE_CHECKING:
    from flwr_mvu.flower.device_grid import simulate_devices
    from flwr_mvu.flower.local_grid import LocalGrid
    from flwr_mvu.flower.node.mod import MVUMod
    from flwr_mvu.flower.node.replies import (
        example_evaluation_reply,
        example_gradients_reply,
        example_level_reply,
        example_statistics_reply,
    )
    from flwr_mvu.flower.server.auto_step import FedAutoStep
    from flwr_mvu.flower.server.legacy import LegacyMVUStrategy
    from flwr_mvu.flower.server.strategy import MVUStrategy
    from flwr_mvu.flower.trainable import trainable_arrays

__all__ = [
    "BallMechanism",
    "Budget",
    "Category",
    "CustomMechanism",
    "DiscreteGaussianMechanism",
    "FedAutoStep",
    "GaussianMechanism",
    "IndexMechanism",
    "LegacyMVUStrategy",
    "LocalGrid",
    "MVUMechanism",
    "MVUMod",
    "MVUStrategy",
    "Number",
    "PositionMechanism",
    "ScalarMechanism",
    "SignMechanism",
    "Table",
    "Vector",
    "design_table",
    "example_evaluation_reply",
    "example_gradients_reply",
    "example_level_reply",
    "example_statistics_reply",
    "randomized_response_table",
    "set_aside",
    "simulate_devices",
    "split_by_id",
    "trainable_arrays",
]

# Flower takes seconds to import, and the mechanisms do not need it.
_FLOWER_MODULES = {
    "FedAutoStep": "server.auto_step",
    "LegacyMVUStrategy": "server.legacy",
    "LocalGrid": "local_grid",
    "MVUMod": "node.mod",
    "MVUStrategy": "server.strategy",
    "example_evaluation_reply": "node.replies",
    "example_statistics_reply": "node.replies",
    "example_gradients_reply": "node.replies",
    "example_level_reply": "node.replies",
    "simulate_devices": "device_grid",
    "trainable_arrays": "trainable",
}


def __getattr__(name: str) -> object:
    """Import a name that needs Flower when it is first used."""
    if name not in _FLOWER_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"flwr_mvu.flower.{_FLOWER_MODULES[name]}")
    return getattr(module, name)
