"""The exact sampler of the discrete Gaussian, by rejection.

It draws an integer k with a probability in proportion to exp(-(k - centre)^2 / (2 width^2)). A draw
proposes a side and a distance, and is then accepted or repeated. The proposal's probabilities are
known fractions, and no distance is out of its reach. Floating point only sorts out the clear cases,
and a close one gets as many bits as it needs. So the law is exact, however far out in its tails.

See "The discrete Gaussian" in docs/proofs.md, where the width is s.
"""

import decimal
import math
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flwr_mvu.mechanisms.steps.randomness import SecretStream
from flwr_mvu.mechanisms.steps.segments import segments

_CELLS = 2**15
"""A proposal picks one of this many cells, which stands for a distance or for the whole tail."""
_TAIL_CELL = _CELLS - 1
_TAIL_START = 5
"""In widths."""
_ROUND_UP = 1 + 1e-9
_COIN_BITS = 32
"""A coin is the start of the uniform number that decides on acceptance."""
_CLEAR_MARGIN = 2
"""In a coin's last bit: one for the bits that are not drawn yet, and one for rounding."""


class _Proposal(NamedTuple):
    """The proposal distribution: a distance z has at least `scale * exp(-z^2 / 2 width^2)` cells.

    Attributes
    ----------
    scale : float
        The constant A of the proof.
    cells : ndarray
        For each distance before the tail, its number w(z) of cells. The tail has one cell in all.
    distances : ndarray
        For each cell, its distance. That of the tail has its first distance.
    ratios : ndarray
        For each cell, A / w(z).
    """

    scale: float
    cells: np.ndarray
    distances: np.ndarray
    ratios: np.ndarray


def draw_around(
    vector: np.ndarray, scale: float, reach: float, width: float, stream: SecretStream
) -> Iterator[np.ndarray]:
    """Yield each segment's letters, around `vector * scale` clamped to [-reach, reach]."""
    for segment in segments(len(vector)):
        yield draw(clamped_centres(vector[segment], scale, reach), width, stream)


def clamped_centres(values: np.ndarray, scale: float, reach: float) -> np.ndarray:
    """Return `values * scale` clamped to [-reach, reach], also where the product overflows."""
    with np.errstate(over="ignore"):
        return (values * scale).clip(-reach, reach)


def draw(centres: np.ndarray, width: float, stream: SecretStream) -> np.ndarray:
    """Return one whole number around each float64 centre, as a float64. `width` is 1 to 1,000."""
    # The law is symmetric, and only a positive number splits into its two parts without rounding.
    magnitudes = np.abs(centres)
    letters = np.floor(magnitudes)
    fractions = magnitudes - letters

    steps, accepted = _propose(fractions, width, stream)
    rejected = np.flatnonzero(~accepted)
    while len(rejected) > 0:
        new_steps, accepted = _propose(fractions[rejected], width, stream)
        steps[rejected] = new_steps
        rejected = rejected[~accepted]

    letters += steps
    letters *= np.copysign(1.0, centres)
    letters += 0.0  # This turns -0 into 0, whose sign would betray that of the centre.
    return letters


def _propose(
    fractions: np.ndarray, width: float, stream: SecretStream
) -> tuple[np.ndarray, np.ndarray]:
    """Return steps from the centres' floors, and whether each is accepted.

    A step is `1 + distance` on side 1, and `-distance` on side 0.
    """
    proposal = _proposal(width)
    choices = stream.integers(len(fractions), np.uint16)
    cells = (choices >> 1).astype(np.intp)
    sides = (choices & 1).astype(np.float64)
    distances = proposal.distances.take(cells)
    offsets = distances + np.abs(sides - fractions)  # From the centre to the proposed integer.
    acceptance = np.exp(offsets * offsets * (-0.5 / width**2)) * proposal.ratios.take(cells)

    coins = stream.integers(len(fractions), np.uint32)
    margins = acceptance * 2.0**_COIN_BITS - coins
    accepted = margins > 0

    # The few cases that floating point cannot decide are done again in exact arithmetic.
    is_in_tail = cells == _TAIL_CELL
    is_close = np.abs(margins) < _CLEAR_MARGIN
    for index in np.flatnonzero(is_in_tail | is_close).tolist():
        if is_in_tail[index]:
            distance, weight = _from_the_tail(proposal, width, stream)
            distances[index] = distance
        else:
            distance = int(distances[index])
            weight = Fraction(int(proposal.cells[distance]))
        offset = distance + abs(int(sides[index]) - Fraction(fractions[index]))
        exponent = -((offset / Fraction(width)) ** 2) / 2
        ratio = Fraction(proposal.scale) / weight
        accepted[index] = _is_below(int(coins[index]), ratio, exponent, stream)

    steps = sides * (2 * distances + 1) - distances  # Faster than np.where on random sides.
    return steps, accepted


def _from_the_tail(proposal: _Proposal, width: float, stream: SecretStream) -> tuple[int, Fraction]:
    """Return a distance in the tail, and its share of the tail's cell.

    The tail is cut into blocks of one width, and each is half as likely as the one before.
    """
    block_length = math.ceil(width)
    block = 0
    while stream.below(2) == 1:
        block += 1
    tail_start = len(proposal.cells)
    distance = tail_start + block * block_length + stream.below(block_length)
    return distance, Fraction(1, 2 ** (block + 1) * block_length)


def _is_below(coin: int, ratio: Fraction, exponent: Fraction, stream: SecretStream) -> bool:
    """Return whether a uniform number that starts with `coin` is below `ratio * exp(exponent)`."""
    bits = _COIN_BITS
    while True:
        # With a digit for each bit, all rounding stays far below the coin's last bit.
        with decimal.localcontext(decimal.Context(prec=bits, Emin=decimal.MIN_EMIN)):
            power = (Decimal(exponent.numerator) / exponent.denominator).exp()
            margin = power * ratio.numerator / ratio.denominator * 2**bits - coin
        if margin >= _CLEAR_MARGIN:
            return True
        if margin <= -_CLEAR_MARGIN:
            return False
        more_bits = int(stream.integers(1, np.uint32)[0])
        coin = (coin << _COIN_BITS) | more_bits
        bits += _COIN_BITS


@lru_cache(maxsize=8)
def _proposal(width: float) -> _Proposal:
    tail_start = math.ceil(_TAIL_START * width)
    heights = np.exp(-((np.arange(tail_start) / width) ** 2) / 2)
    # Leave room to round each distance up, and a cell for the tail.
    scale = float((_CELLS - tail_start - 2) / heights.sum())
    cells = np.ceil(scale * heights * _ROUND_UP).astype(np.int64)
    cells[0] += _CELLS - 1 - cells.sum()  # Distance 0 takes the cells that are left over.
    cells_with_tail = np.append(cells, 1)
    return _Proposal(
        scale=scale,
        cells=cells,
        distances=np.repeat(np.arange(tail_start + 1.0), cells_with_tail),
        ratios=np.repeat(scale / cells_with_tail, cells_with_tail),
    )
