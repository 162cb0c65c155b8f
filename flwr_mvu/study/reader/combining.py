"""Making one row of each person's rows, where a study asks for that with `combine`."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable

from flwr_mvu.study.reader.columns import DeclaredColumn

WAYS = ("first", "last", "mean", "any")


def combined(
    column: DeclaredColumn, values: Iterable[float], persons: Iterable[int], person_count: int
) -> array:
    """Return one value for each person, from those of their own values that are not missing.

    `values` and `persons` have an entry for each row, in the order that says which is first.
    """
    rows = zip(persons, values, strict=True)
    present = [(person, value) for person, value in rows if not math.isnan(value)]
    # A dict keeps the last value that it is given for a person.
    if column.combine == "mean":
        by_person = _clipped_means(present, column)
    elif column.combine == "any":
        by_person = dict(sorted(present, key=lambda row: row[1]))
    elif column.combine == "last":
        by_person = dict(present)
    else:
        by_person = dict(reversed(present))
    return array("d", [by_person.get(person, math.nan) for person in range(person_count)])


def _clipped_means(rows: list[tuple[int, float]], column: DeclaredColumn) -> dict[int, float]:
    clipped = defaultdict(list)
    for person, value in rows:
        clipped[person].append(min(max(value, column.low), column.high))
    return {person: math.fsum(values) / len(values) for person, values in clipped.items()}
