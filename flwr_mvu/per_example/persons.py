"""Which rows belong to one person. A row's person depends on that row's id alone."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from flwr_mvu.per_example import Unsuitable
from flwr_mvu.per_example.ids import MISSING, id_text

NOBODY = -1
NO_ID = "Its person's id is missing, or is neither a whole number nor text."
MERGED = (
    "Ids that differ count as one person, as pandas would read them as one value: 007 and 7, or "
    "floats of over 15 digits. If they are two persons, epsilon does not hold "
    'for them: read the ids with dtype={"id": str}, and put a letter before each. If they are '
    "one person, spell them alike."
)
_EXACT_IN_A_FLOAT = 2**53
_LONG_NUMBER = re.compile(r"\+?0*([1-9][0-9]{15,})")


def person_text(identity: object) -> str | None:
    """Return an id as text, or None if it is missing or would not last.

    Text and integers keep all of their digits. A float would make one person of many.
    """
    is_exact = isinstance(identity, str | int | np.integer)
    if is_exact and (digits := _LONG_NUMBER.fullmatch(str(identity).strip())):
        return digits[1]
    try:
        text = id_text(identity)
    except ValueError:
        return None
    return None if text == MISSING else text


def person_numbers(persons: Any, rows: int) -> np.ndarray:
    """Return a number for each row, which only the rows of one person share, or `NOBODY`."""
    if isinstance(persons, str) or not hasattr(persons, "__len__") or len(persons) != rows:
        raise Unsuitable("persons and the data differ in length. Give one id for each row.")
    if (numbers := _as_numbers(persons)) is not None:
        return np.where(np.isnan(numbers), NOBODY, np.unique(numbers, return_inverse=True)[1])
    known: dict[str | None, int] = {None: NOBODY}
    texts = map(person_text, persons)
    return np.fromiter((known.setdefault(text, len(known)) for text in texts), int, rows)


def has_merged_ids(persons: Any) -> bool:
    """Tell whether ids that differ count as one person. No reply may depend on this."""
    if (numbers := _as_numbers(persons)) is not None:
        # Long ones were rounded before the library saw them.
        return numbers.dtype.kind == "f" and bool((np.abs(numbers) >= _EXACT_IN_A_FLOAT).any())
    spellings = {each.strip() for each in persons if isinstance(each, str)}
    texts = [text for text in map(person_text, spellings) if text]
    return len(set(texts)) < len(texts)


def _as_numbers(persons: Any) -> np.ndarray | None:
    """Return the ids as an array if they are a column of numbers, which is quick to go through."""
    if not hasattr(persons, "dtype"):
        return None
    ids = np.asarray(persons)
    return ids if ids.dtype.kind in "iuf" and ids.ndim == 1 else None


def row_weights(numbers: np.ndarray) -> np.ndarray:
    """Return each row's share of its person."""
    return (numbers != NOBODY) / np.bincount(numbers + 1)[numbers + 1]


def rows_by_person(numbers: np.ndarray, rows: Sequence[int]) -> dict[int, list[int]]:
    grouped: dict[int, list[int]] = {}
    for row, number in zip(rows, numbers[list(rows)].tolist(), strict=True):
        grouped.setdefault(number, []).append(row)
    return grouped
