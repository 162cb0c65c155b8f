"""Reading one batch of a data set, each example on its own."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flwr_mvu.gradients import Unsuitable
from flwr_mvu.gradients.batches import batch_of, content_id
from flwr_mvu.gradients.isolation import Isolation
from flwr_mvu.gradients.summing import MAX_EXAMPLES, Outcome

_RANDOM_CONTENT = (
    "The data set gives different values each time, so an example could fall into several "
    "batches. Pass ids, or turn off random augmentation."
)
_TOO_MANY = f"A batch holds at most {MAX_EXAMPLES:,} examples. Raise mvu-batches."
_ELSEWHERE = object()


@dataclass(frozen=True)
class Source:
    """The rows of a data set, and the user's code that reading one of them runs."""

    rows: Sequence[int]
    read: Callable[[int], Any]
    """Returns a row's example, which shares no memory with the data set."""
    code: Sequence[object]
    ids: Sequence[object] | None
    """One for each row of the whole data set."""


def examples_in_batch(
    source: Source, batch: int, batches: int, outcome: Outcome
) -> Generator[Any, None, None]:
    """Yield the examples of one batch, in a secret order. One that raises is left out."""
    if len(source.rows) > MAX_EXAMPLES * batches:
        raise Unsuitable(_TOO_MANY)
    with Isolation(source.code, reading=True) as isolation:

        def read_without_chance(row: int) -> Any:
            before = isolation.generators.fingerprint()
            example = source.read(row)
            if isolation.generators.fingerprint() != before:
                raise ValueError(_RANDOM_CONTENT)
            return example

        def read_if_in_batch(row: int) -> Any:
            if batches == 1 or source.ids is not None:
                is_in = batches == 1 or batch_of(source.ids[row], batches) == batch  # type: ignore[index]
                return isolation.call(source.read, row) if is_in else _ELSEWHERE
            example = isolation.call(read_without_chance, row)
            identity = content_id(example)
            if batch_of(identity, batches) != batch:
                return _ELSEWHERE
            if content_id(isolation.call(source.read, row)) != identity:
                raise Unsuitable(_RANDOM_CONTENT)
            return example

        count = 0
        for row in np.random.default_rng().permutation(source.rows).tolist():
            try:
                example = read_if_in_batch(row)
            except Unsuitable:
                raise
            except Exception as error:
                outcome.fail(error)
                continue
            if example is not _ELSEWHERE:
                if (count := count + 1) > MAX_EXAMPLES:
                    raise Unsuitable(_TOO_MANY)
                yield example
