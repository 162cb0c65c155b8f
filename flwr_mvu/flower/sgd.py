"""The names under which the apps in strategies/, and people's copies of them, import these."""

from flwr_mvu.flower.server.sgd import planned_rounds, run_sgd

__all__ = ["planned_rounds", "run_sgd"]
