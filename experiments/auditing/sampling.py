"""Auditing a silo that reads a secret sample, on a node with a limit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Context, RecordDict

from experiments.auditing.targets import (
    ALL_READ,
    NO_FAULT,
    OTHER_EXAMPLES,
    OVERSHOOT,
    TWICE_THE_RATE,
    Target,
    payload_of,
    silo_handler,
)
from experiments.benchmarks.measuring import train_message
from flwr_mvu import Budget, MVUMod
from flwr_mvu.flower import records
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import DISCRETE


@dataclass(frozen=True)
class Sampled(Target):
    """Only a run config can set a sample rate."""

    def config(self, epsilon: float) -> dict[str, Any]:
        given = {"epsilon": epsilon, "rounds": 1, "examples": OTHER_EXAMPLES}
        given |= {"sample-rate": self.sample_rate}
        return {f"mvu-{key}": value for key, value in given.items()} | {"mvu-mechanism": DISCRETE}

    def built(self, epsilon: float) -> Mechanism:
        return terms_from(run_settings(self.config(epsilon))).for_model(self.dimension).mechanism

    def node(self, mechanism: Mechanism) -> Callable[[int], bytes]:
        model = records.to_record({"1.weight": np.zeros((1, self.dimension), np.float32)})
        canary, epsilon = OVERSHOOT * self.direction, self.budget.epsilon
        handlers = {sign: silo_handler(canary, sign, self) for sign in (1, 0, -1)}

        def ask(sign: int) -> bytes:
            context = Context(1, 1, {"mvu-hide-failures": True}, RecordDict(), self.config(epsilon))
            return payload_of(MVUMod()(train_message(model), context, handlers[sign]))

        return ask


_FAULTS = NO_FAULT, TWICE_THE_RATE, ALL_READ
SAMPLED = Sampled("sampled", Budget(8), 256, {"name": DISCRETE}, True, _FAULTS, sample_rate=0.25)
