"""Drawing an integer k with a probability in proportion to exp(-(k - centre)^2 / 2 width^2).

A draw proposes a side and a distance, and is then accepted or repeated. The proposal's chances are
known fractions, and no distance is out of its reach. Floating point only sorts out the clear cases,
and a close one gets as many bits as it needs. So the law is exact, however far out in its tails.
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
_TAIL_START = 5
"""In widths."""
_COIN_BITS = 32
_CLEAR_LEAD = 2
"""In a coin's last bit: one for the bits that are not drawn yet, and one for rounding."""


class _Proposal(NamedTuple):
    """Each distance z has at least `scale * exp(-z^2 / 2 width^2)` cells."""

    scale: float
    cells: np.ndarray
    """For each distance before the tail. The tail has one cell for all of its distances."""
    distances: np.ndarray
    """For each cell. That of the tail has its first distance."""
    ratios: np.ndarray
    """For each cell, `scale` over the number of cells of its distance."""


def draw_around(
    vector: np.ndarray, scale: float, reach: float, width: float, stream: SecretStream
) -> Iterator[np.ndarray]:
    """Yield each segment's letters, around `vector * scale` clamped to `reach` either way."""
    for segment in segments(len(vector)):
        with np.errstate(over="ignore"):
            centres = (vector[segment] * scale).clip(-reach, reach)
        yield draw(centres, width, stream)


def draw(centres: np.ndarray, width: float, stream: SecretStream) -> np.ndarray:
    """Return one whole number around each float64 centre, as a float64. `width` is 1 to 1,000."""
    # The law is symmetric, and only a positive number splits into its two parts without rounding.
    magnitudes = np.abs(centres)
    letters = np.floor(magnitudes)
    fractions = magnitudes - letters
    steps, accepted = _propose(fractions, width, stream)
    waiting = np.flatnonzero(~accepted)
    while len(waiting):
        steps[waiting], accepted = _propose(fractions[waiting], width, stream)
        waiting = waiting[~accepted]
    letters += steps
    letters *= np.copysign(1.0, centres)
    letters += 0.0  # This turns -0 into 0, whose sign would betray that of the centre.
    return letters


def _propose(
    fractions: np.ndarray, width: float, stream: SecretStream
) -> tuple[np.ndarray, np.ndarray]:
    """Return steps from the centres' floors, and whether each is accepted."""
    proposal = _proposal(width)
    choices = stream.integers(len(fractions), np.uint16)
    cells = (choices >> 1).astype(np.intp)
    is_up = (choices & 1).astype(np.float64)
    distances = proposal.distances.take(cells)
    # A step is 1 + distance or -distance, which is `offset` away from the centre.
    offsets = distances + np.abs(is_up - fractions)
    chances = np.exp(offsets * offsets * (-0.5 / width**2)) * proposal.ratios.take(cells)
    coins = stream.integers(len(fractions), np.uint32)
    leads = chances * 2.0**_COIN_BITS - coins
    accepted = leads > 0
    is_in_tail = cells == _CELLS - 1
    for index in np.flatnonzero(is_in_tail | (np.abs(leads) < _CLEAR_LEAD)).tolist():
        if is_in_tail[index]:
            distance, weight = _from_the_tail(proposal, width, stream)
            distances[index] = distance
        else:
            distance = int(distances[index])
            weight = Fraction(int(proposal.cells[distance]))
        offset = distance + abs(int(is_up[index]) - Fraction(fractions[index]))
        exponent = -((offset / Fraction(width)) ** 2) / 2
        ratio = Fraction(proposal.scale) / weight
        accepted[index] = _is_below(int(coins[index]), ratio, exponent, stream)
    return is_up * (2 * distances + 1) - distances, accepted


def _from_the_tail(proposal: _Proposal, width: float, stream: SecretStream) -> tuple[int, Fraction]:
    """Return a distance, and its share of the tail's cell. That halves with every width."""
    length = math.ceil(width)
    block = 0
    while stream.below(2):
        block += 1
    distance = len(proposal.cells) + block * length + stream.below(length)
    return distance, Fraction(1, 2 ** (block + 1) * length)


def _is_below(coin: int, ratio: Fraction, exponent: Fraction, stream: SecretStream) -> bool:
    """Tell whether a uniform number that starts with `coin` is below `ratio * exp(exponent)`."""
    bits = _COIN_BITS
    while True:
        # With a digit for each bit, all rounding stays far below the coin's last bit.
        with decimal.localcontext(decimal.Context(prec=bits, Emin=decimal.MIN_EMIN)):
            power = (Decimal(exponent.numerator) / exponent.denominator).exp()
            lead = power * ratio.numerator / ratio.denominator * 2**bits - coin
        if not -_CLEAR_LEAD < lead < _CLEAR_LEAD:
            return lead > 0
        coin = coin << _COIN_BITS | int(stream.integers(1, np.uint32)[0])
        bits += _COIN_BITS


@lru_cache(maxsize=8)
def _proposal(width: float) -> _Proposal:
    count = math.ceil(_TAIL_START * width)
    heights = np.exp(-((np.arange(count) / width) ** 2) / 2)
    scale = float((_CELLS - count - 2) / heights.sum())
    cells = np.ceil(scale * heights * (1 + 1e-9)).astype(np.int64)
    cells[0] += _CELLS - 1 - cells.sum()
    sizes = np.append(cells, 1)
    distances = np.repeat(np.arange(count + 1.0), sizes)
    return _Proposal(scale, cells, distances, np.repeat(scale / sizes, sizes))
