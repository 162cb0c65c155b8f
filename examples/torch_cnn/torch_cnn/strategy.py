"""The app's own strategy, which knows nothing of privacy."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvgM

from .task import accuracy


class DecayAndKeepBest(FedAvgM):
    """Halves the server's rate every 15 rounds, and saves the model with the best accuracy."""

    def __init__(self, output: str, **options: Any) -> None:
        super().__init__(fraction_evaluate=0.0, min_available_nodes=5, **options)
        self.output, self.best = Path(output), 0.0

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if server_round % 15 == 0:
            self.server_learning_rate /= 2
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> Any:
        arrays, metrics = super().aggregate_train(server_round, replies)
        if arrays is not None and metrics is not None:
            metrics["accuracy"] = score = accuracy(arrays)
            if score > self.best:
                self.best = score
                self.output.parent.mkdir(parents=True, exist_ok=True)
                torch.save(arrays.to_torch_state_dict(), self.output)
        return arrays, metrics
