"""A train and test split in which a record's side depends on its own id alone."""

import hashlib
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.per_example.ids import (
    LOOK_LIKE_POSITIONS,
    id_text,
    look_like_positions,
    refuse_positions,
)
from flwr_mvu.per_example.task import note_finding


def split_by_id(
    *data: Any, ids: Iterable[object], test_size: float = 0.2, seed: int = 0
) -> list[Any]:
    """Split as scikit-learn's `train_test_split` does, but so that no record can move another.

    Rows with the same id stay together, also on different nodes. The test part holds about
    `test_size` of the ids. Both parts keep their order.

    Parameters
    ----------
    data : arrays, tensors, lists, DataFrames, or data sets of torch or Hugging Face
        Each gives a train part and then a test part. With none, the rows' positions are split.
    ids : whole numbers or text
        For each row, a lasting id such as a record or patient number. A position is no such id,
        so a range and a pandas index without a name are refused. "0007", 7 and 7.0 are one id.

    Examples
    --------
    >>> split_by_id([31, 58, 44, 60], ids=["p1", "p2", "p3", "p2"], test_size=0.5)
    [[58, 60], [31, 44]]
    """
    refuse_positions(ids)
    texts = [id_text(each) for each in ids]
    if look_like_positions(texts):
        note_finding("positions", LOOK_LIKE_POSITIONS)
    is_test = in_test_part(texts, test_size, seed)
    if any(_length(each) != len(is_test) for each in data):
        raise ValueError("ids and the data differ in length. Give one id for each row.")
    sides = np.flatnonzero(~is_test), np.flatnonzero(is_test)
    return [_rows(each, side) for each in data for side in sides] if data else list(sides)


def in_test_part(texts: Iterable[str], test_size: float, seed: int = 0) -> np.ndarray:
    """Tell for each id, taken exactly as it is spelled, whether it is held out."""
    bound = checks.number("test_size, a share,", test_size, 0, 1) * 2**64
    prefix = f"split {checks.integer('seed', seed, 0)} "
    encoded = ((prefix + text).encode(errors="surrogatepass") for text in texts)
    digests = (hashlib.sha256(each).digest() for each in encoded)
    return np.array([int.from_bytes(digest[:8]) < bound for digest in digests], bool)


def _length(data: Any) -> int:
    return int(data.shape[0]) if hasattr(data, "shape") else len(data)


def _rows(data: Any, rows: np.ndarray) -> Any:
    torch_data = sys.modules.get("torch.utils.data")
    if hasattr(data, "iloc"):
        return data.iloc[rows]
    if hasattr(data, "with_transform"):  # Hugging Face's.
        return data.select(rows)
    if torch_data and isinstance(data, torch_data.Dataset):
        return torch_data.Subset(data, rows.tolist())
    return data[rows] if hasattr(data, "shape") else [data[row] for row in rows.tolist()]
