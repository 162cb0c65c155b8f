"""The app's own strategy, which knows nothing of privacy."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvgM

NODES = 5
ROUNDS_PER_HALVING = 15


class DecayAndKeepBest(FedAvgM):
    """FedAvgM with a learning rate that decays. It saves the model that the nodes score best."""

    def __init__(self, output: str, **options: Any) -> None:
        super().__init__(min_available_nodes=NODES, **options)
        self.output = Path(output)
        self.best_accuracy = -1.0

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Halve the learning rate when that is due."""
        if server_round % ROUNDS_PER_HALVING == 0:
            self.server_learning_rate /= 2
        return super().configure_train(server_round, arrays, config, grid)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Remember the model that the nodes are about to score."""
        self.candidate = arrays
        return super().configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> Any:
        """Save the model if it is the best so far."""
        metrics: Any = super().aggregate_evaluate(server_round, replies)
        if metrics and metrics["accuracy"] > self.best_accuracy:
            self.best_accuracy = metrics["accuracy"]
            self.output.parent.mkdir(parents=True, exist_ok=True)
            torch.save(self.candidate.to_torch_state_dict(), self.output)
        return metrics
