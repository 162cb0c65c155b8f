"""The index mechanism's random codebook: scoring all of it at once, and adding up codewords.

A vector is cut into rows of `width`. The round's seed gives the columns signs and each row a cyclic
shift. A report's own seed gives each row a sign, and the rows are added. A Hadamard transform
spreads that sum, so that no input is sparse. After the report's own column signs, a second one
gives the inner product with every codeword. A codeword is thus an outer product of two vectors of
signs, and the server adds up many of them in one matrix product.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.mechanisms.steps.randomness import public_bytes, public_signs
from flwr_mvu.mechanisms.steps.rotation import hadamard

INDEX = np.dtype("<u4")
"""Twice the row of the Hadamard matrix, plus one if the codeword is negated."""
_CACHED_VALUES = 2**16
_BLOCK_VALUES = 2**18
_PENDING_VALUES = 2**20


@dataclass(frozen=True)
class Codebook:
    """For each index of each report, `2 * width` codewords whose coordinates have variance 1."""

    dimension: int
    width: int

    @property
    def rows(self) -> int:
        return -(-self.dimension // self.width)

    def own_bits(self, header: Header, part: int) -> np.ndarray:
        """Return the signs of a report's index number `part`, as bits: columns, then rows."""
        count = self.width + self.rows
        random = public_bytes(header.sample_seed, f"codebook {part}", -(-count // 8))
        return np.unpackbits(np.frombuffer(random, np.uint8), count=count)

    def round_layout(self, public_seed: int) -> tuple[np.ndarray, list[int]]:
        """Return the signs of the columns, and each row's shift."""
        shifts = np.frombuffer(public_bytes(public_seed, "codebook shifts", 4 * self.rows), "<u4")
        return public_signs(public_seed, "codebook", self.width), (shifts % self.width).tolist()

    def scores(self, vector: np.ndarray, header: Header, part: int) -> np.ndarray:
        """Return the inner product of `vector` with each even codeword, over sqrt(width)."""
        width, bits = self.width, self.own_bits(header, part)
        signs, shifts = self.round_layout(header.public_seed)
        folded = np.zeros(2 * width, vector.dtype)
        for row, shift, negated in zip(
            self._signed_rows(vector, signs), shifts, bits[width:].tolist(), strict=True
        ):
            target = folded[shift : shift + len(row)]
            (np.subtract if negated else np.add)(target, row, target)
        spread = hadamard(folded[:width] + folded[width:], width)
        spread *= _signs(bits[:width])
        return hadamard(spread, width)

    def _signed_rows(self, vector: np.ndarray, signs: np.ndarray) -> Iterator[np.ndarray]:
        whole = len(vector) - len(vector) % self.width
        matrix, step = vector[:whole].reshape(-1, self.width), -(-_CACHED_VALUES // self.width)
        for start in range(0, len(matrix), step):
            yield from matrix[start : start + step] * signs
        if whole < len(vector):
            yield vector[whole:] * signs[: len(vector) - whole]


class CodewordTally:
    """Sums codewords before the round's transform. Sums up to 2^24 are exact in float32."""

    def __init__(self, codebook: Codebook, public_seed: int, scale: float) -> None:
        self._codebook, self._seed, self._scale = codebook, public_seed, scale
        self._step = -(-_BLOCK_VALUES // codebook.width)
        self._blocks = {
            start: np.zeros((codebook.width, min(self._step, codebook.rows - start)), np.float32)
            for start in range(0, codebook.rows, self._step)
        }
        self._columns = np.arange(codebook.width, dtype=INDEX)
        self._pending: list[np.ndarray] = []

    def add(self, header: Header, body: memoryview) -> None:
        width = self._codebook.width
        for part, index in enumerate(np.frombuffer(body, INDEX).tolist()):
            bits = self._codebook.own_bits(header, part)
            bits[:width] ^= np.bitwise_count(self._columns & (index >> 1)) & 1
            bits[width:] ^= index & 1
            self._pending.append(bits)
            if len(self._pending) * len(bits) >= _PENDING_VALUES:
                self._flush()

    def total(self) -> np.ndarray:
        self._flush()
        width, (signs, shifts) = self._codebook.width, self._codebook.round_layout(self._seed)
        total, scaled = np.empty((self._codebook.rows, width)), signs * np.float64(self._scale)
        for start, block in self._blocks.items():
            for number, row in enumerate(hadamard(block, width).reshape(-1, width), start):
                shift, target = shifts[number], total[number]
                target[: width - shift], target[width - shift :] = row[shift:], row[:shift]
                target *= scaled
        return total.ravel()[: self._codebook.dimension]

    def _flush(self) -> None:
        if self._pending:
            columns, rows = np.hsplit(_signs(np.stack(self._pending)), [self._codebook.width])
            for start, block in self._blocks.items():
                block += columns.T @ rows[:, start : start + self._step]
            self._pending.clear()


def _signs(bits: np.ndarray) -> np.ndarray:
    return (1 - 2 * bits.view(np.int8)).astype(np.float32)
