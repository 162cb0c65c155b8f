"""Which rows belong to one person. A row's person depends on that row's id alone."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from flwr_mvu.per_example import UnsupportedInputError
from flwr_mvu.per_example.ids import MISSING, as_numeric_column, id_text

NOBODY = -1
"""The number of a row whose person has no id. Such a row is left out."""
NO_ID = "Its person's id is missing, or is neither a whole number nor text."
MERGED = (
    "Ids that differ count as one person, as pandas would read them as one value: 007 and 7, or "
    "floats of over 15 digits. If they are two persons, epsilon does not hold "
    'for them: read the ids with dtype={"id": str}, and put a letter before each. If they are '
    "one person, spell them alike."
)
_EXACT_IN_A_FLOAT = 2**53
_LONG_NUMBER = re.compile(r"\+?0*(?P<digits>[1-9][0-9]{15,})")


def person_text(identity: object) -> str | None:
    """Return a person's id as text, or None if it is missing or would not last.

    Unlike `id_text`, it keeps all digits of a long number. A float would make one person of many.
    """
    if isinstance(identity, str | int | np.integer):
        long_number = _LONG_NUMBER.fullmatch(str(identity).strip())
        if long_number:
            return long_number["digits"]
    try:
        text = id_text(identity)
    except ValueError:
        return None
    return None if text == MISSING else text


def person_numbers(persons: Any, rows: int) -> np.ndarray:
    """Return a number for each of `rows`, which only one person's rows share, or `NOBODY`."""
    if isinstance(persons, str) or not hasattr(persons, "__len__") or len(persons) != rows:
        raise UnsupportedInputError(
            "persons and the data differ in length. Give one id for each row."
        )
    numeric_ids = as_numeric_column(persons)
    if numeric_ids is not None:
        _, ranks = np.unique(numeric_ids, return_inverse=True)
        return np.where(np.isnan(numeric_ids), NOBODY, ranks)

    number_of: dict[str | None, int] = {None: NOBODY}
    numbers = (number_of.setdefault(text, len(number_of)) for text in map(person_text, persons))
    return np.fromiter(numbers, int, count=rows)


def has_merged_ids(persons: Any) -> bool:
    """Return whether ids that differ count as one person. No reply may depend on this."""
    numeric_ids = as_numeric_column(persons)
    if numeric_ids is not None:
        # Long floats were rounded before the library saw them.
        are_floats = numeric_ids.dtype.kind == "f"
        return are_floats and bool((np.abs(numeric_ids) >= _EXACT_IN_A_FLOAT).any())
    spellings = {each.strip() for each in persons if isinstance(each, str)}
    texts = [text for text in map(person_text, spellings) if text]
    return len(set(texts)) < len(texts)


def row_weights(numbers: np.ndarray) -> np.ndarray:
    """Return each row's share of its person, from `person_numbers`. A person's add up to 1."""
    bins = numbers - NOBODY  # From 0 on.
    rows_of_person = np.bincount(bins)[bins]
    return np.where(numbers == NOBODY, 0.0, 1 / rows_of_person)


def rows_by_person(numbers: np.ndarray, rows: Sequence[int]) -> dict[int, list[int]]:
    """Return these rows under the numbers that `person_numbers` has given their persons."""
    grouped: dict[int, list[int]] = {}
    for row, number in zip(rows, numbers[list(rows)].tolist(), strict=True):
        grouped.setdefault(number, []).append(row)
    return grouped
