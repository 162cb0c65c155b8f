"""The names under which the apps in strategies/, and people's copies of them, import these."""

from flwr_mvu.aggregation.checkpoint import array_names
from flwr_mvu.flower.server.sgd import planned_rounds, run_sgd

__all__ = ["array_names", "planned_rounds", "run_sgd"]
