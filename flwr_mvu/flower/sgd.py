"""The name under which the apps in strategies/, and people's copies of them, import this."""

from flwr_mvu.flower.server.sgd import run_sgd

__all__ = ["run_sgd"]
