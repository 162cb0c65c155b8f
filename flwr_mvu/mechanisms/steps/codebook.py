"""The index mechanism's random codebook: scoring all of it at once, and adding up codewords.

A vector is cut into rows of `width`. The round's seed gives the columns signs and each row a cyclic
shift. A report's own seed gives each row a sign, and the rows are added. A Hadamard transform
spreads that sum, so that no input is sparse. After the report's own column signs, a second one
gives the inner product with every codeword. A codeword is thus an outer product of two vectors of
signs, and the server adds up many of them in one matrix product.

Only the accuracy depends on this module. The draw in `selection` is private for any scores.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.mechanisms.steps.randomness import seeded_bits, seeded_signs, seeded_words, to_signs
from flwr_mvu.mechanisms.steps.rotation import hadamard

INDEX = np.dtype("<u4")
"""Twice the row of the Hadamard matrix, plus one if the codeword is negated."""
_VALUES_IN_CACHE = 2**16
_VALUES_IN_BLOCK = 2**18
_MAX_PENDING_VALUES = 2**20


@dataclass(frozen=True)
class Codebook:
    """For each index of each report, `2 * width` codewords whose coordinates have variance 1."""

    dimension: int
    width: int

    @property
    def rows(self) -> int:
        """The number of rows into which a vector is cut. The last may be short."""
        return math.ceil(self.dimension / self.width)

    def report_signs(self, header: Header, part: int) -> np.ndarray:
        """Return the signs of a report's index number `part`, as bits: columns, then rows."""
        return seeded_bits(header.sample_seed, f"codebook {part}", self.width + self.rows)

    def round_layout(self, public_seed: int) -> tuple[np.ndarray, list[int]]:
        """Return what all reports of a round share: the columns' signs, and each row's shift."""
        signs = seeded_signs(public_seed, "codebook", self.width)
        shifts = seeded_words(public_seed, "codebook shifts", self.rows) % self.width
        return signs, shifts.tolist()

    def scores(self, vector: np.ndarray, header: Header, part: int) -> np.ndarray:
        """Return the inner product of `vector` with each even codeword, over sqrt(width)."""
        width = self.width
        sign_bits = self.report_signs(header, part)
        rows_negated = sign_bits[width:].tolist()
        round_signs, shifts = self.round_layout(header.public_seed)

        # With twice the width, a shifted row fits without wrapping around.
        unwrapped = np.zeros(2 * width, vector.dtype)
        rows = self._signed_rows(vector, round_signs)
        for row, shift, is_negated in zip(rows, shifts, rows_negated, strict=True):
            target = unwrapped[shift : shift + len(row)]
            if is_negated:
                target -= row
            else:
                target += row

        spread = hadamard(unwrapped[:width] + unwrapped[width:], width)
        spread *= to_signs(sign_bits[:width])
        return hadamard(spread, width)

    def _signed_rows(self, vector: np.ndarray, signs: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each row times `signs`. A few are multiplied at a time, to stay in the cache."""
        in_whole_rows = len(vector) - len(vector) % self.width
        matrix = vector[:in_whole_rows].reshape(-1, self.width)
        rows_at_a_time = math.ceil(_VALUES_IN_CACHE / self.width)
        for start in range(0, len(matrix), rows_at_a_time):
            yield from matrix[start : start + rows_at_a_time] * signs
        short_row = vector[in_whole_rows:]
        if len(short_row) > 0:
            yield short_row * signs[: len(short_row)]


class CodewordTally:
    """The sum of a round's codewords, times `scale`.

    It adds them up before the round's transform, where they are signs, and sums up to 2^24 are
    exact in float32.
    """

    def __init__(self, codebook: Codebook, public_seed: int, scale: float) -> None:
        self._codebook = codebook
        self._public_seed = public_seed
        self._scale = scale
        self._rows_in_block = math.ceil(_VALUES_IN_BLOCK / codebook.width)
        self._blocks: dict[int, np.ndarray] = {}
        """The sums of a few rows each, transposed, by the number of the first."""
        for first_row in range(0, codebook.rows, self._rows_in_block):
            rows = min(self._rows_in_block, codebook.rows - first_row)
            self._blocks[first_row] = np.zeros((codebook.width, rows), np.float32)
        self._columns = np.arange(codebook.width, dtype=INDEX)
        self._pending: list[np.ndarray] = []
        """The sign bits of codewords that are not yet in the blocks."""

    def add(self, header: Header, body: memoryview) -> None:
        """Add the codeword of each index in a payload."""
        width = self._codebook.width
        for part, index in enumerate(np.frombuffer(body, INDEX).tolist()):
            hadamard_row, negation = divmod(index, 2)
            sign_bits = self._codebook.report_signs(header, part)
            sign_bits[:width] ^= np.bitwise_count(self._columns & hadamard_row) & 1
            sign_bits[width:] ^= negation
            self._pending.append(sign_bits)
            if len(self._pending) * len(sign_bits) >= _MAX_PENDING_VALUES:
                self._add_pending()

    def total(self) -> np.ndarray:
        """Return the decoded sum, in clip norms."""
        self._add_pending()
        width = self._codebook.width
        signs, shifts = self._codebook.round_layout(self._public_seed)
        scaled_signs = signs * np.float64(self._scale)
        total = np.empty((self._codebook.rows, width))
        for first_row, block in self._blocks.items():
            shifted_rows = hadamard(block, width).reshape(-1, width)
            for number, shifted in enumerate(shifted_rows, start=first_row):
                shift = shifts[number]
                row = total[number]
                row[: width - shift] = shifted[shift:]
                row[width - shift :] = shifted[:shift]
                row *= scaled_signs
        return total.ravel()[: self._codebook.dimension]

    def _add_pending(self) -> None:
        if not self._pending:
            return
        signs = to_signs(np.stack(self._pending))
        column_signs, row_signs = np.hsplit(signs, [self._codebook.width])
        for first_row, block in self._blocks.items():
            block += column_signs.T @ row_signs[:, first_row : first_row + self._rows_in_block]
        self._pending.clear()
