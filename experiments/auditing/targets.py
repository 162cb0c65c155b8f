"""What is audited: a mod, and a handler for each of two neighbouring inputs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, Context, Message, RecordDict

from experiments.auditing import collusion
from experiments.auditing.faults import LESS_NOISE, NO_CLIP, NO_FAULT, NO_MASK, PER_ROW, REPEATS
from experiments.benchmarks.measuring import train_message
from experiments.training.whole_app import new_context
from flwr_mvu import Budget, MVUMod, example_gradients_reply, example_level_reply
from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import TIGHT
from flwr_mvu.accounting.search import last_true
from flwr_mvu.flower import records
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import DISCRETE, mechanism_for_budget

OVERSHOOT = 100
"""Inputs are this many clip norms long, so that a missing clip shows."""
OTHER_EXAMPLES = 3
_REDUCED_NOISE = 0.8

# The sign that picks a node's input. A client's update is the canary times the sign. A silo has the
# canary only in the first input.
FIRST = 1
SECOND = -1
REFERENCE = 0
SIGNS = (FIRST, REFERENCE, SECOND)

BlackBox = Callable[[int], bytes]
"""From the sign that picks the input to the reply's payload."""
Handler = Callable[[Message, Context], Message]


@dataclass(frozen=True)
class AuditTarget:
    """One report of a mechanism, which claims its whole budget."""

    name: str
    budget: Budget
    dimension: int
    options: dict[str, Any]
    """For `mechanism_for_budget`."""
    faults: tuple[str, ...]
    is_gaussian: bool = True
    """Whether the audit assumes that the trade-off curve has the Gaussian's shape."""
    canary_rows: int = 1
    """With more than one, they are one person's."""
    members: int = 0
    """Of a secure sum, one of which sides with the server."""
    sample_rate: float = 1.0

    @property
    def direction(self) -> np.ndarray:
        """A unit vector along which the first input's update exceeds the second's."""
        return _dense_direction(self.dimension)

    def mechanism_for(self, epsilon: float) -> Mechanism:
        """Return the mechanism that would spend this epsilon."""
        budget = replace(self.budget, epsilon=epsilon)
        if self.members:
            return collusion.claimed_mechanism(budget)
        return mechanism_for_budget(budget=budget, **self.options)

    def mechanism(self, fault: str = NO_FAULT) -> Mechanism:
        """Return the mechanism that the node runs. Only the fault of less noise changes it."""

        def noise(epsilon: float) -> float:
            return self.mechanism_for(epsilon).expected_error(dimension=self.dimension) ** 0.5

        epsilon = self.budget.epsilon
        if fault == LESS_NOISE:
            least = _REDUCED_NOISE * noise(epsilon)
            epsilon = last_true(lambda larger: noise(larger) >= least, epsilon, 2 * epsilon, 12)
        return self.mechanism_for(epsilon)

    def model(self) -> ArrayRecord:
        """Return the model that the server sends: one row of zeros."""
        return records.to_record({"1.weight": np.zeros((1, self.dimension), np.float32)})

    def node(self, mechanism: Mechanism) -> BlackBox:
        """Return a node that runs the real mod with this mechanism."""
        model = self.model()
        if self.members:
            return collusion.view(mechanism, self.members, model, OVERSHOOT * self.direction)
        mod = MVUMod(mechanism)
        config = {"mvu-unit": "person"} if self.canary_rows > 1 else {}
        handlers = {sign: self._handler(mechanism, sign) for sign in SIGNS}

        def ask(sign: int) -> bytes:
            return payload_of(mod(train_message(model), new_context(config), handlers[sign]))

        return ask

    def _handler(self, mechanism: Mechanism, sign: int) -> Handler:
        if self.canary_rows > 1:
            return _persons_handler(self, sign)
        if mechanism.adjacency == ADD_REMOVE:
            return silo_handler(self, sign)
        return _client_handler(self, sign)


_EIGHT = Budget(8, accountant=TIGHT)
_DISCRETE_SUM = {"name": DISCRETE, "adjacency": ADD_REMOVE, "batch_size": OTHER_EXAMPLES}
NOISE_FAULTS = (NO_FAULT, LESS_NOISE)
_CLIENT_FAULTS = (*NOISE_FAULTS, NO_CLIP, REPEATS)
_TARGETS = (
    AuditTarget("one bit", _EIGHT, 8192, {"name": "mvu"}, _CLIENT_FAULTS),
    AuditTarget("512 bytes", _EIGHT, 8192, {"name": "mvu", "max_bytes": 512}, _CLIENT_FAULTS),
    # Its probabilities hold without a clip, and a repeated draw may ignore the input.
    AuditTarget("index", Budget(4, 0), 8192, {"name": "index"}, NOISE_FAULTS, is_gaussian=False),
    AuditTarget("discrete", _EIGHT, 256, {"name": DISCRETE}, (*NOISE_FAULTS, REPEATS)),
    AuditTarget("example", _EIGHT, 256, _DISCRETE_SUM, NOISE_FAULTS),
    AuditTarget("person", _EIGHT, 256, _DISCRETE_SUM, (*NOISE_FAULTS, PER_ROW), canary_rows=5),
    AuditTarget("secure sum", _EIGHT, 256, _DISCRETE_SUM, (*NOISE_FAULTS, NO_MASK), members=4),
    # Without an assumed shape, a few thousand replies cannot show 20% less noise.
    AuditTarget(
        "silo",
        Budget(2, accountant=TIGHT),
        256,
        {"name": "mvu", "adjacency": ADD_REMOVE, "batch_size": OTHER_EXAMPLES},
        (NO_FAULT, NO_CLIP, REPEATS),
        is_gaussian=False,
    ),
)
TARGETS = {target.name: target for target in _TARGETS}


def payload_of(reply: Message) -> bytes:
    """Return a reply's one payload, or raise RuntimeError if the node refused."""
    if reply.has_error():
        raise RuntimeError(f"The node refused: {reply.error.reason}")
    return bytes(reply.content["mvu"]["payloads"][0])  # type: ignore[index, arg-type]


def silo_handler(target: AuditTarget, sign: int) -> Handler:
    """Return a silo that seeds torch, with dropout. The canary is its first example, or absent."""
    import torch

    rows = np.random.default_rng(1).standard_normal((OTHER_EXAMPLES, target.dimension), np.float32)
    if sign == FIRST:
        rows = np.vstack([OVERSHOOT * target.direction, rows])
    data = torch.utils.data.TensorDataset(torch.tensor(rows), torch.zeros(len(rows)))
    model = torch.nn.Sequential(
        torch.nn.Dropout(0.01 if target.is_gaussian else 0.2),
        torch.nn.Linear(target.dimension, 1, bias=False),
    )

    def handler(message: Message, _: Context) -> Message:
        torch.manual_seed(42)
        return example_level_reply(message, model, lambda outputs, _: -outputs.sum(), data)

    return handler


def _persons_handler(target: AuditTarget, sign: int) -> Handler:
    """Return a silo in which the canary is all rows of person 0, or absent."""
    canary_rows = [OVERSHOOT * target.direction] * target.canary_rows if sign == FIRST else []
    others = np.random.default_rng(1).standard_normal((OTHER_EXAMPLES, target.dimension))
    rows = [*canary_rows, *others]
    persons = [0] * len(canary_rows) + list(range(1, 1 + OTHER_EXAMPLES))

    def gradient(weights: dict[str, np.ndarray], row: np.ndarray) -> dict[str, np.ndarray]:
        return dict.fromkeys(weights, -row[None])

    return lambda message, _: example_gradients_reply(message, gradient, rows, persons=persons)


def _client_handler(target: AuditTarget, sign: int) -> Handler:
    update = sign * OVERSHOOT * target.direction
    arrays = records.to_record({"1.weight": update[None]})
    return lambda message, _: Message(RecordDict({"arrays": arrays}), reply_to=message)


@cache
def _dense_direction(dimension: int) -> np.ndarray:
    signs = np.random.default_rng(0).choice([-1, 1], dimension)
    return (signs / np.sqrt(dimension)).astype(np.float32)
