"""A faster way through the regular parts of a large CSV file, where pyarrow is installed.

It must give just what the plain way gives, since other rows decide which way a row takes. So it
handles only the simplest lines and numbers, and passes all else on.
"""

from array import array
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as arrow
from pyarrow import compute, csv

from flwr_mvu.study.reader.rows import Vectorised

_FEW_DISTINCT, _SAMPLE = 0.5, 1024


class ArrowCells(Vectorised):
    def __init__(self, cells: Any) -> None:
        self.cells = cells

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, place: Any) -> Any:
        return (
            ArrowCells(self.cells[place]) if isinstance(place, slice) else self.cells[place].as_py()
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self.cells.to_pylist())

    def all_match(self, pattern: str) -> bool:
        return bool(compute.all(compute.match_substring_regex(self.cells, f"^{pattern}$")).as_py())

    def maybe_among(self, texts: Collection[str]) -> list[int]:
        bare = compute.ascii_lower(compute.ascii_trim_whitespace(self.cells))
        is_among = compute.is_in(bare, arrow.array([*texts]))
        return np.flatnonzero(_flags(is_among) | ~_flags(compute.ascii_is_printable(bare))).tolist()

    def numbers(
        self, meaning: Callable[[str], float], marks: str, of_plain: Callable[[Any], Any] | None
    ) -> tuple[array, list[str]]:
        found = array("d", [0]) * len(self)
        values, rest, others = np.frombuffer(found), None, self.cells
        if of_plain and len(others[:_SAMPLE].unique()) > _FEW_DISTINCT * min(len(self), _SAMPLE):
            with suppress(arrow.ArrowInvalid):  # Such as 1.2.3.
                is_plain = self._is_plain(marks)
                plain = others if is_plain.all() else others.filter(is_plain)
                plain = compute.replace_substring(plain, ",", ".") if "," in marks else plain
                with np.errstate(all="ignore"):
                    values[is_plain] = of_plain(plain.cast(arrow.float64()).to_numpy())
                rest, others = ~is_plain, others.filter(~is_plain)
        coded = others.dictionary_encode()
        distinct = coded.dictionary.to_pylist()
        known, places = np.array([*map(meaning, distinct)], float), coded.indices.to_numpy()
        if rest is None:
            known.take(places, out=values, mode="clip")
        else:
            values[rest] = known[places]
        return found, distinct

    def _is_plain(self, marks: str) -> np.ndarray:
        """A cell of one character is left out, as a lone point or dash stands for missing."""
        others = compute.ascii_ltrim(self.cells, f"0123456789-{marks or '.'}")
        is_plain = (_lengths(others) == 0) & (_lengths(self.cells) > 1)
        if len(marks) < 2:
            return is_plain
        return is_plain & ~_flags(compute.match_substring_regex(self.cells, r"[.,]\d{3}$"))

    @staticmethod
    def numbered(parts: Sequence[Sequence[str]]) -> tuple[array, Sequence[str]]:
        chunks = [p.cells if isinstance(p, ArrowCells) else arrow.array(p) for p in parts]
        whole = arrow.concat_arrays([each.cast(arrow.large_string()) for each in chunks])
        coded = whole.dictionary_encode()
        places = array("q", coded.indices.to_numpy().astype(np.int64).tobytes())
        return places, ArrowCells(coded.dictionary)


def _flags(mask: Any) -> np.ndarray:
    return mask.to_numpy(zero_copy_only=False)


def _lengths(cells: Any) -> np.ndarray:
    return compute.binary_length(cells).to_numpy()


def regular_columns(text: str, separator: str, width: int) -> list[ArrowCells] | None:
    """Return the columns, if each line is a whole row and no quote is out of the ordinary."""
    if not separator.isascii() or "\0" in text:
        return None
    mark = f"\\x{ord(separator):02x}"
    cell = f'("([^"\\n]|"")*"|[^"{mark}\\n]*)'
    if '"' in text and not ArrowCells(arrow.array([text])).all_match(f"{cell}([{mark}\\n]{cell})*"):
        return None
    names, data = [*map(str, range(width))], text.encode()
    try:
        table = csv.read_csv(
            arrow.py_buffer(data),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, arrow.string())),
        )
    except arrow.ArrowInvalid:
        return None
    if table.column(0).num_chunks != 1:
        return None
    return [ArrowCells(column.chunk(0)) for column in table.columns]
