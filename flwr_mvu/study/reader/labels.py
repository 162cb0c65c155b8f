"""Whether a column with value labels is read by those or by its codes.

It is one or the other for the whole column. The file's list of labels, the study and the site's
settings decide which, and no row has a say.
"""

import math
import re
from collections.abc import Callable

from flwr_mvu.queries.text_cells import BadCell, Cell, is_missing, key, plain_number, truth
from flwr_mvu.study.reader.typed_cells import Labels

_NO_ANSWER = re.compile(
    r"(unknown|missing|refused|declined|do(n'?t| not) know|no answer|n/a|unbekannt|fehlend"
    r"|not (known|applicable|asked|answered|stated|recorded|available|done|measured)"
    r"|keine angabe|inconnu|manquant|desconocido|onbekend)\b"
)
_UNKNOWN_LABEL = (
    "has a label that the study does not know, in a column that is read by its labels. Map the "
    "label with codes, or list it under missing"
)
_NO_LABEL = (
    "has no label, in a column whose labels differ from their codes. Label it, map it with codes, "
    "or list it under missing"
)
_NO_MEASUREMENT = (
    "has a label by which its code seems to be no measurement. List the label under missing, or "
    "map it with codes"
)
LABELLED_OUT_OF_BOUNDS = (
    "has a label, and a code outside the study's bounds. If it is no measurement, list the label "
    "under missing. Otherwise map it with codes"
)
_CODE_BEFORE_A_LABEL = re.compile(r"\s*(-?\d+)[.:)]?\s+(.*)")


class LabelledColumn:
    """A column with value `labels`. It is read by them if the study knows any, or else by codes.

    Parameters
    ----------
    labels
        The file's labels for this column.
    coded
        It returns the value that the settings or the study's codes give a cell, or None.
    uncoded
        It returns the value of any other cell, or raises BadCell.
    bounds
        Those of a number, or None for categories.
    """

    def __init__(
        self,
        labels: Labels,
        coded: Callable[[Cell], float | None],
        uncoded: Callable[[Cell], float],
        bounds: tuple[float, float] | None,
    ) -> None:
        self._labels = labels
        self._coded = coded
        self._uncoded = uncoded
        self._bounds = bounds

        own = [(code, label) for code, label in labels.items() if not _repeats(label, code)]
        known = [(code, label) for code, label in own if self._is_known(label)]
        self._uses_labels = bool(known) or any(self._is_mapped_anew(*pair) for pair in own)
        self._codes_mislead = any(
            _value(uncoded, code) != _value(uncoded, label) for code, label in known
        )
        has_numbers = any(plain_number(label) is not None for _, label in own)
        self._numbers_name_labels = self._uses_labels and has_numbers

    def meaning(self, cell: Cell) -> float:
        """Return a cell's value, or raise BadCell. What the settings say of it comes first."""
        label = self._labels.get(cell)
        value = None if label is None else self._coded(label)
        if value is None and (label is None or not self._numbers_name_labels):
            value = self._coded(cell)
        if value is not None:
            return value
        if label is None:
            if self._codes_mislead and plain_number(cell) is not None:
                raise BadCell(_NO_LABEL)
            return self._uncoded(cell)
        if not self._uses_labels:
            return self._by_its_code(cell, label)
        if not self._is_known(label):
            raise BadCell(_UNKNOWN_LABEL)
        return self._uncoded(label)

    def _by_its_code(self, code: Cell, label: str) -> float:
        """Return the value of a code, unless it is such as 999 for an age that is not known."""
        value = self._uncoded(code)
        if self._bounds is None or is_missing(code):
            return value
        low, high = self._bounds
        words = _without_its_code(label, code)
        is_a_word_for_missing = is_missing(words) and value != 0  # "None" may count children.
        if is_a_word_for_missing or _NO_ANSWER.match(key(words)):
            raise BadCell(_NO_MEASUREMENT)
        describes_a_number = re.search(r"\d", words) or words != label  # Such as "90 or older".
        if not (low <= value <= high or describes_a_number):
            raise BadCell(LABELLED_OUT_OF_BOUNDS)
        return value

    def _is_known(self, label: str) -> bool:
        """Return whether a label is a value of the column. "<1" only describes a number's code."""
        is_a_number_or_truth = plain_number(label) is not None or truth(label) is not None
        if self._bounds is not None and not is_a_number_or_truth:
            return False
        return _value(self._uncoded, label) is not None

    def _is_mapped_anew(self, code: Cell, label: str) -> bool:
        """Return whether the site's codes give a label another value than its code has."""
        return _value(self._coded, label) not in (None, _value(self._uncoded, code))


def _without_its_code(label: str, code: Cell) -> str:
    """Return "Refused" for "9. Refused", as Stata's numlabel writes it."""
    parts = _CODE_BEFORE_A_LABEL.fullmatch(label)
    return parts[2] if parts and plain_number(parts[1]) == plain_number(code) else label


def _repeats(label: str, code: Cell) -> bool:
    return key(label) == key(code) or plain_number(label) == code


def _value(read: Callable[[Cell], float | None], cell: Cell) -> float | None:
    """Return what a cell is read as, or None if it is missing or bad."""
    try:
        value = read(cell)
    except BadCell:
        return None
    return None if value is None or math.isnan(value) else value
