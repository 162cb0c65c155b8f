"""What an id means. Batches, splits and persons all go by it.

pandas gives a column the type that fits all of its cells, so one record can turn another's `0007`
from a number into text. An id is therefore brought to one spelling, whichever type it arrives in.
"""

import datetime
import hashlib
import itertools
import re
import sys
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from pathlib import PurePath
from typing import Any
from uuid import UUID

import numpy as np

from flwr_mvu.per_example import UnsupportedAppError

MISSING = "nan"
"""The text of every missing id."""
LASTING_TYPES = (str, bytes, Real, Decimal, UUID, PurePath, datetime.date, np.datetime64)
"""Values of these types read the same in every process."""
HASH_RANGE = 2**64
LOOK_LIKE_POSITIONS = (
    "The ids are the numbers from 0 on, as positions are. If removing a record renumbers the "
    "others, epsilon does not hold. Give lasting ids, such as record numbers. If these are "
    'lasting, put a letter before each: [f"r{number}" for number in ids].'
)
LONG_NUMBERS = (
    "Some ids are numbers of over 15 digits. One blank cell would make pandas read them all as "
    "floats, and round them, so that records change their batch or side and epsilon does not hold. "
    'Read them as text, with dtype={"id": str}.'
)
_FIRST_LONG_NUMBER = 10**15
_ARE_POSITIONS = (
    "A range, or a pandas index without a name, gives positions and not ids: removing one record "
    "would renumber the others, and epsilon would not hold. Give a column of lasting ids, such as "
    'table["record_number"]. If an index holds such ids, name it: table.index.rename("id").'
)
_COUNTERS = (range, type(iter(range(0))), enumerate, itertools.count)
_SPELLINGS_OF_MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "#NA", "#N/A", "#N/A N/A", "<NA>", "NULL", "null", "None", "NaT"}
    | {"NaN", "nan", "-NaN", "-nan", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"}
)
"""What pandas reads as missing, and how it writes a missing value."""
_TRUTH_VALUES = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII | re.I)
_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)([ T].+)?", re.ASCII)
_MEMORY_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def refuse_positions(ids: object) -> None:
    """Raise `UnsupportedAppError` if `ids` are positions by their type. No value is read.

    Whether an index is a `RangeIndex` depends on the rows: pandas makes one of any evenly spaced
    ids, and a plain `Index` of the positions that a filter leaves. So its name decides instead.
    """
    pandas = sys.modules.get("pandas")
    is_unnamed_index = pandas and isinstance(ids, pandas.Index) and list(ids.names) == [None]
    if is_unnamed_index or isinstance(ids, _COUNTERS):
        raise UnsupportedAppError(_ARE_POSITIONS)


def look_like_positions(ids: Iterable[object]) -> bool:
    """Return whether the ids are 0, 1, 2 and so on, in any order. No reply may depend on this."""
    texts = set()
    for identity in ids:
        try:
            text = id_text(identity)
        except Exception:
            return False
        if not text.isdecimal():
            return False
        texts.add(text)
    positions = {str(position) for position in range(len(texts))}
    return len(texts) > 1 and texts == positions


def as_numeric_column(ids: Any) -> np.ndarray | None:
    """Return the ids as an array if they are a column of numbers, which is quick to go through."""
    if not hasattr(ids, "dtype"):
        return None
    column = np.asarray(ids)
    return column if column.dtype.kind in "iuf" and column.ndim == 1 else None


def has_long_numbers(ids: Any) -> bool:
    """Return whether an id is a number that a float may round. No reply may depend on this."""
    column = as_numeric_column(ids)
    if column is not None:
        return bool((np.abs(column) >= _FIRST_LONG_NUMBER).any())
    numbers: Iterable[Any] = (each for each in ids if isinstance(each, Real))
    return any(abs(number) >= _FIRST_LONG_NUMBER for number in numbers)


def id_text(identity: object) -> str:
    """Return the one spelling of an id, or raise ValueError if it may not last.

    Examples
    --------
    >>> [id_text(each) for each in ("0007", 7, 7.0, " 7", "1e3", "p7", "NA")]
    ['7', '7', '7', '7', '1000', 'p7', 'nan']
    """
    if isinstance(identity, tuple):
        return repr(tuple(map(id_text, identity)))
    text = _as_written(identity)
    if text in _SPELLINGS_OF_MISSING:
        return MISSING
    if _NUMBER.fullmatch(text):
        number = float(text)  # A column of floats keeps no more of a long id than this.
        return str(int(number)) if number.is_integer() else repr(number)
    date = _DATE.fullmatch(text)
    if date:
        return _date_text(date)
    return _TRUTH_VALUES.get(text.lower(), text)


def hash_text(text: str) -> int:
    """Return a number below `HASH_RANGE` that is the same in every process and release."""
    digest = hashlib.sha256(text.encode(errors="surrogatepass")).digest()
    return int.from_bytes(digest[:8])


def _as_written(identity: Any) -> str:
    """Return an id as plain text, or raise ValueError if it may not last."""
    is_scalar_array = getattr(identity, "ndim", None) == 0
    if is_scalar_array and not isinstance(identity, np.datetime64):
        identity = identity.item()
    text = str(identity).strip()
    is_lasting = isinstance(identity, LASTING_TYPES) and not _MEMORY_ADDRESS.search(text)
    if not (is_lasting or text in _SPELLINGS_OF_MISSING):
        raise ValueError(
            f"The id {text:.80} may read differently in another process, and move its example. "
            "Give ids that are whole numbers or text."
        )
    return text


def _date_text(date: re.Match[str]) -> str:
    """Spell a day as 20240131, since pandas reads that text as a date too."""
    year, month, day, time = date.groups(default="")
    try:
        moment = datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{time}")
        if moment.tzinfo:
            moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return date.string
    if moment.time() == datetime.time.min:
        return str(moment.year * 10_000 + moment.month * 100 + moment.day)
    return moment.isoformat()
