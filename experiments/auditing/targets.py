"""What is audited: a mod, a handler for each of two neighbouring inputs, and planted faults."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np
from flwr.app import Context, Message, RecordDict

from experiments.auditing import collusion
from experiments.benchmarks.measuring import train_message
from flwr_mvu import Budget, MVUMod, example_gradients_reply, example_level_reply
from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import TIGHT
from flwr_mvu.accounting.search import last_true
from flwr_mvu.flower import records
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import DISCRETE, mechanism_for_budget
from flwr_mvu.per_example.chance import drawn
from flwr_mvu.study.site.file import site_of
from flwr_mvu.study.site.table import SiteTable

NO_FAULT, LESS_NOISE, NO_CLIP, REPEATS = FAULTS = (
    "none",
    "20% less noise",
    "no clip",
    "repeated randomness",
)
PER_ROW, NO_MASK = "rows count alone", "no masks"
TWICE_THE_RATE, ALL_READ = "twice the sample rate", "no sampling"
OVERSHOOT = 100
"""Inputs are this many clip norms long, so that a missing clip shows."""
OTHER_EXAMPLES = 3


@dataclass(frozen=True)
class Target:
    """One report of a mechanism, which claims its whole budget."""

    name: str
    budget: Budget
    dimension: int
    options: dict[str, Any]
    is_gaussian: bool
    """Whether the audit assumes that the trade-off curve has the Gaussian's shape."""
    faults: tuple[str, ...]
    canary_rows: int = 1
    """With more than one, they are one person's."""
    members: int = 0
    """Of a secure sum, one of which sides with the server."""
    sample_rate: float = 1.0

    @property
    def direction(self) -> np.ndarray:
        """A unit vector along which the first input's update exceeds the second's."""
        return _direction(self.dimension)

    def built(self, epsilon: float) -> Mechanism:
        budget = replace(self.budget, epsilon=epsilon)
        if self.members:
            return collusion.mechanism(budget)
        return mechanism_for_budget(budget=budget, **self.options)

    def mechanism(self, fault: str = NO_FAULT) -> Mechanism:
        def noise(epsilon: float) -> float:
            return self.built(epsilon).expected_error(dimension=self.dimension) ** 0.5

        epsilon = self.budget.epsilon
        if fault == LESS_NOISE:
            least = 0.8 * noise(epsilon)
            epsilon = last_true(lambda more: noise(more) >= least, epsilon, 2 * epsilon, 12)
        return self.built(epsilon)

    def node(self, mechanism: Mechanism) -> Callable[[int], bytes]:
        """Return the black box: from a sign, which picks the input, to the reply's payload."""
        mod, config = MVUMod(mechanism), {"mvu-unit": "person"} if self.canary_rows > 1 else {}
        model = records.to_record({"1.weight": np.zeros((1, self.dimension), np.float32)})
        handlers = silo_handler if mechanism.adjacency == ADD_REMOVE else _client_handler
        handlers = _persons_handler if self.canary_rows > 1 else handlers
        by_sign = {
            sign: handlers(sign * OVERSHOOT * self.direction, sign, self) for sign in (1, 0, -1)
        }

        if self.members:
            return collusion.view(mechanism, self.members, model, self.direction * OVERSHOOT)

        def ask(sign: int) -> bytes:
            context = Context(1, 1, {}, RecordDict(), dict(config))
            return payload_of(mod(train_message(model), context, by_sign[sign]))

        return ask


def payload_of(reply: Message) -> bytes:
    if reply.has_error():
        raise RuntimeError(f"The node refused: {reply.error.reason}")
    return bytes(reply.content["mvu"]["payloads"][0])  # type: ignore[index, arg-type]


_EIGHT = Budget(8, accountant=TIGHT)
_DISCRETE_SUM = {"name": DISCRETE, "adjacency": ADD_REMOVE, "batch_size": OTHER_EXAMPLES}
TARGETS = {
    target.name: target
    for target in (
        Target("one bit", _EIGHT, 8192, {"name": "mvu"}, True, FAULTS),
        Target("512 bytes", _EIGHT, 8192, {"name": "mvu", "max_bytes": 512}, True, FAULTS),
        # Its probabilities hold without a clip, and a repeated draw may ignore the input.
        Target("index", Budget(4, 0), 8192, {"name": "index"}, False, (NO_FAULT, LESS_NOISE)),
        Target("discrete", _EIGHT, 256, {"name": DISCRETE}, True, (*FAULTS[:2], REPEATS)),
        Target("example", _EIGHT, 256, _DISCRETE_SUM, True, FAULTS[:2]),
        Target("person", _EIGHT, 256, _DISCRETE_SUM, True, (*FAULTS[:2], PER_ROW), canary_rows=5),
        Target("secure sum", _EIGHT, 256, _DISCRETE_SUM, True, (*FAULTS[:2], NO_MASK), members=4),
        # Without an assumed shape, a few thousand replies cannot show 20% less noise.
        Target(
            "silo",
            Budget(2, accountant=TIGHT),
            256,
            {"name": "mvu", "adjacency": ADD_REMOVE, "batch_size": OTHER_EXAMPLES},
            False,
            (NO_FAULT, NO_CLIP, REPEATS),
        ),
    )
}


@contextmanager
def planted(fault: str) -> Iterator[None]:
    """Break the library within the block. Less noise is planted by `Target.mechanism`."""
    with ExitStack() as stack:
        if fault == NO_CLIP:
            from flwr_mvu.per_example.torch.summing import model_sum

            def unclipped(binding: Any, loss: Any, examples: Any, _: float, *rest: Any) -> Any:
                return model_sum(binding, loss, examples, 1e9, *rest)

            stack.enter_context(patch("flwr_mvu.per_example.torch.summing.model_sum", unclipped))
            for module in ("clipping", "pipeline"):
                name = f"flwr_mvu.mechanisms.steps.{module}.clip"
                stack.enter_context(patch(name, lambda vector, norm: (vector, 1 / norm)))
        elif fault == PER_ROW:
            stack.enter_context(patch("flwr_mvu.per_example.task.Task.persons", lambda *_: None))
            stack.enter_context(
                patch("flwr_mvu.study.client_app.site_of", _with_a_person_for_each_row)
            )
        elif fault == NO_MASK:
            stack.enter_context(
                patch("flwr_mvu.mechanisms.masking.masks.PairwiseMasks.add_to", lambda *_: None)
            )
        elif fault in (TWICE_THE_RATE, ALL_READ):

            def more(rows: Any, rate: float) -> Any:
                return drawn(rows, 1 if fault == ALL_READ else 2 * rate)

            stack.enter_context(patch("flwr_mvu.per_example.reading.drawn", more))
        elif fault == REPEATS:
            system = stack.enter_context(patch("flwr_mvu.mechanisms.steps.randomness.os"))
            system.urandom = bytes  # The same key each time.
        yield


def _with_a_person_for_each_row(*arguments: Any) -> SiteTable:
    return replace(site := site_of(*arguments), persons=np.arange(len(site.persons)))


@cache
def _direction(dimension: int) -> np.ndarray:
    signs = np.random.default_rng(0).choice([-1, 1], dimension)
    return (signs / np.sqrt(dimension)).astype(np.float32)


def _client_handler(update: np.ndarray, *_: object) -> Callable[[Message, Context], Message]:
    arrays = records.to_record({"1.weight": update[None]})
    return lambda message, _: Message(RecordDict({"arrays": arrays}), reply_to=message)


def silo_handler(
    canary: np.ndarray, sign: int, target: Target
) -> Callable[[Message, Context], Message]:
    """A silo that seeds torch, with dropout. It has the canary, as its first example, or not."""
    import torch

    others = np.random.default_rng(1).standard_normal((OTHER_EXAMPLES, len(canary)), np.float32)
    inputs = torch.tensor(np.vstack([canary, others]) if sign > 0 else others)
    data = torch.utils.data.TensorDataset(inputs, torch.zeros(len(inputs)))
    model = torch.nn.Sequential(
        torch.nn.Dropout(0.01 if target.is_gaussian else 0.2),
        torch.nn.Linear(len(canary), 1, bias=False),
    )

    def handler(message: Message, _: Context) -> Message:
        torch.manual_seed(42)
        return example_level_reply(message, model, lambda outputs, _: -outputs.sum(), data)

    return handler


def _persons_handler(
    canary: np.ndarray, sign: int, target: Target
) -> Callable[[Message, Context], Message]:
    """A silo that has the canary as all rows of one person, or not."""
    own = [canary] * (target.canary_rows if sign > 0 else 0)
    others = list(np.random.default_rng(1).standard_normal((OTHER_EXAMPLES, len(canary))))
    persons = [0] * len(own) + list(range(1, 1 + len(others)))

    def gradient(weights: dict[str, np.ndarray], row: np.ndarray) -> dict[str, np.ndarray]:
        return dict.fromkeys(weights, -row[None])

    return lambda message, _: example_gradients_reply(
        message, gradient, own + others, persons=persons
    )
