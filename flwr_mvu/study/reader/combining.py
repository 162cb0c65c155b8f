"""Making one row of each person's rows."""

import math
import operator
from array import array
from collections.abc import Iterable, Sequence
from itertools import compress, repeat

from flwr_mvu.study.reader.columns import DeclaredColumn

WAYS = ("first", "last", "mean", "any")


def combined(
    column: DeclaredColumn, values: Sequence[float], persons: Sequence[int], each: Iterable[int]
) -> array:
    """Return a value for `each` person, from those of their values that are not missing."""
    present = compress(zip(persons, values, strict=True), map(operator.eq, values, values))
    if column.combine == "mean":
        own: dict[int, list[float]] = {}
        for person, value in present:
            own.setdefault(person, []).append(min(max(value, column.low), column.high))
        found = {person: math.fsum(some) / len(some) for person, some in own.items()}
    elif column.combine == "any":
        found = dict(sorted(present, key=operator.itemgetter(1)))
    else:
        found = dict(present if column.combine == "last" else reversed([*present]))
    return array("d", map(found.get, each, repeat(math.nan)))
