"""Auditing a silo that reads a secret sample, on a node that hides its failures."""

from dataclasses import dataclass
from typing import Any

from experiments.auditing.faults import ALL_READ, NO_FAULT, TWICE_THE_RATE
from experiments.auditing.targets import (
    OTHER_EXAMPLES,
    SIGNS,
    AuditTarget,
    BlackBox,
    payload_of,
    silo_handler,
)
from experiments.benchmarks.measuring import train_message
from experiments.training.whole_app import new_context
from flwr_mvu import Budget, MVUMod
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import DISCRETE


@dataclass(frozen=True)
class SampledTarget(AuditTarget):
    """A silo whose mechanism comes from a run config, which sets its sample rate."""

    def mechanism_for(self, epsilon: float) -> Mechanism:
        """Return the mechanism that the run config gives at this epsilon."""
        plan = terms_from(run_settings(self._run_config(epsilon)))
        return plan.for_model(self.dimension).mechanism

    def node(self, mechanism: Mechanism) -> BlackBox:
        """Return a node that builds its own mechanism from the run config."""
        model = self.model()
        config = self._run_config(self.budget.epsilon)
        handlers = {sign: silo_handler(self, sign) for sign in SIGNS}

        def ask(sign: int) -> bytes:
            context = new_context(config, node_config={"mvu-hide-failures": True})
            return payload_of(MVUMod()(train_message(model), context, handlers[sign]))

        return ask

    def _run_config(self, epsilon: float) -> dict[str, Any]:
        return {
            "mvu-mechanism": DISCRETE,
            "mvu-epsilon": epsilon,
            "mvu-rounds": 1,
            "mvu-examples": OTHER_EXAMPLES,
            "mvu-sample-rate": self.sample_rate,
        }


SAMPLED = SampledTarget(
    "sampled",
    Budget(8),
    dimension=256,
    options={"name": DISCRETE},
    faults=(NO_FAULT, TWICE_THE_RATE, ALL_READ),
    sample_rate=0.25,
)
