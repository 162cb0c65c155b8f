"""A train and test split in which a record's side depends on its own id alone."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.per_example.ids import (
    HASH_RANGE,
    LONG_NUMBERS,
    LOOK_LIKE_POSITIONS,
    has_long_numbers,
    hash_text,
    id_text,
    look_like_positions,
    refuse_positions,
)
from flwr_mvu.per_example.task import note_finding


def split_by_id(
    *data: Any, ids: Iterable[object], test_size: float = 0.2, seed: int = 0
) -> list[Any]:
    """Split data into a train part and a test part, so that no record can move another.

    Use it in place of scikit-learn's `train_test_split` and torch's `random_split`. With those, one
    more record moves many others from side to side, and epsilon does not hold. Here a record's side
    is a hash of its id. So rows with the same id stay together, also on different nodes.

    Parameters
    ----------
    *data : arrays, tensors, lists, DataFrames, or data sets of torch or Hugging Face
        Each has one row for each id. With none, the rows' positions are split.
    ids : iterable of int or str
        For each row, a lasting id that depends on no other record, such as a patient's number.
    test_size : float, default 0.2
        The probability that an id falls into the test part, between 0 and 1. The part's size
        varies around that share.
    seed : int, default 0
        Another seed gives another split. It need not be secret.

    Returns
    -------
    list
        For each of `data`, its train part and then its test part. Rows keep their order. A torch
        data set gives two `Subset`s.

    Raises
    ------
    ValueError
        If the ids are positions by their type, if an id may read differently in another process,
        or if the ids and the data differ in length.

    Notes
    -----
    An id decides a record's side of a split, its batch and its person. The same rules hold for the
    `ids` and `persons` of `example_level_reply`.

    - A `range`, an `enumerate` and a pandas index without a name are positions, and are refused.
      With one batch, the replies accept a range or an index, as renumbering then moves nobody.
    - The numbers 0, 1, 2 and so on in a list, an array or a column are used, and are a finding of
      `flwr-mvu check`. If they are lasting, put a letter before each.
    - Whatever `pd.read_csv` may give for one cell is one id: "0007", " 7", 7 and 7.0; "1e3" and
      1000; "True", True and 1. So are "2024-01-31", "2024/1/31", 20240131 and that day as a date.
      Read dates in any other spelling as text.
    - Numbers above 2^53 that round to the same float64 share a side and a batch. They are also one
      person if they arrive as floats, as pandas makes them beside a blank cell. Read them as text.
      `flwr-mvu check` has a finding for ids of over 15 digits that arrive as numbers.
    - None, NaN, "", "NA" and pandas's other spellings of a missing value share one side and one
      batch. As persons they are left out.

    `flwr-mvu check` reports ids that differ and count as one person. To keep them apart, read them
    as text and put a letter before each.

    Examples
    --------
    >>> from flwr_mvu import split_by_id
    >>> ages = [31, 58, 44, 60]
    >>> ill = [0, 1, 0, 1]
    >>> patients = ["p1", "p2", "p3", "p2"]
    >>> ages_train, ages_test, ill_train, ill_test = split_by_id(
    ...     ages, ill, ids=patients, test_size=0.5
    ... )
    >>> ages_train, ages_test
    ([58, 60], [31, 44])

    Without the first record, the others stay where they were:

    >>> split_by_id(ages[1:], ids=patients[1:], test_size=0.5)
    [[58, 60], [44]]
    """
    refuse_positions(ids)
    texts = [id_text(each) for each in ids]
    if look_like_positions(texts):
        note_finding("positions", LOOK_LIKE_POSITIONS)
    if has_long_numbers(ids):
        note_finding("long ids", LONG_NUMBERS)
    is_test = in_test_part(texts, test_size, seed)
    if any(_length(each) != len(is_test) for each in data):
        raise ValueError("ids and the data differ in length. Give one id for each row.")

    train_rows = np.flatnonzero(~is_test)
    test_rows = np.flatnonzero(is_test)
    if not data:
        return [train_rows, test_rows]
    parts = []
    for each in data:
        parts += [_select_rows(each, train_rows), _select_rows(each, test_rows)]
    return parts


def in_test_part(texts: Iterable[str], test_size: float, seed: int = 0) -> np.ndarray:
    """Return for each id, taken exactly as it is spelled, whether it is held out."""
    threshold = checks.number("test_size, a share,", test_size, 0, 1) * HASH_RANGE
    prefix = f"split {checks.integer('seed', seed, 0)} "
    return np.array([hash_text(prefix + text) < threshold for text in texts], bool)


def _length(data: Any) -> int:
    return int(data.shape[0]) if hasattr(data, "shape") else len(data)


def _select_rows(data: Any, rows: np.ndarray) -> Any:
    if hasattr(data, "iloc"):  # pandas.
        return data.iloc[rows]
    if hasattr(data, "with_transform"):  # Hugging Face.
        return data.select(rows)
    torch_data = sys.modules.get("torch.utils.data")
    if torch_data and isinstance(data, torch_data.Dataset):
        return torch_data.Subset(data, rows.tolist())
    if hasattr(data, "shape"):
        return data[rows]
    return [data[row] for row in rows.tolist()]
