"""The index mechanism's private draw, and its calibration to a budget.

The guarantee rests on `Selection.draw` alone: see "The index mechanism" in docs/proofs.md. The rest
of this module only chooses its sizes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from statistics import NormalDist

import numpy as np

from flwr_mvu.accounting.bounds.two_level import CERTAIN, TwoLevelDraw
from flwr_mvu.accounting.budget import MIN_EPSILON, RDP, ROUND_DOWN, TIGHT, Budget
from flwr_mvu.accounting.cost import Cost
from flwr_mvu.accounting.search import last_true
from flwr_mvu.mechanisms.steps.randomness import SecretStream

_WIDTHS = [2**bits for bits in range(12, 21)]
_MAX_SCORES = 2**23
"""For a whole report, unless it takes so many indices that the narrowest codebook passes this."""
_EPSILONS_OF_AN_INDEX = (20, 18, 16, 14, 12, 10, 8)
_CLOSE_ENOUGH = 1.015
"""A smaller codebook or a pure epsilon wins if its variance is within this factor of the least."""
_BISECTIONS = 14
_TOP_REFINEMENTS = 6


@dataclass(frozen=True)
class Selection:
    """A report of `indices` independent draws from `levels`, each with its own codebook."""

    levels: TwoLevelDraw
    indices: int

    @property
    def width(self) -> int:
        """The number of scores for one draw. Each stands for a codeword and for its negative."""
        return self.levels.size // 2

    @property
    def gain(self) -> float:
        """The mean inner product of a drawn codeword with an input of length 1."""
        return self.levels.probability * _top_mean(self.width, self.levels.top)

    @property
    def variance(self) -> float:
        """The variance of a decoded coordinate, in clip norms."""
        if self.gain == 0:
            return math.inf
        return 1 / (self.indices * self.gain**2)

    def cost(self) -> Cost:
        """Return the cost of one report."""
        return self.levels.cost() * self.indices

    def draw(self, scores: np.ndarray, length: float, stream: SecretStream) -> int:
        """Draw the index for an input with these scores and this length, in clip norms.

        The draw is within the bounds of `levels` for any arguments. There are exactly `top`
        distinct favourites even if scores tie or are NaN, and a length above 1, or NaN, counts
        as 1. Both ways are always computed, so the time taken does not show which was drawn.
        """
        levels = self.levels
        best_rows = np.abs(scores).argpartition(-levels.top)[-levels.top :]
        row = int(best_rows[stream.below(levels.top)])
        negation = int(scores[row] < 0)
        favourite = 2 * row + negation
        any_index = stream.below(levels.size)
        chance = int(levels.chance * length) if length < 1 else levels.chance
        return favourite if stream.below(CERTAIN) < chance else any_index


@lru_cache(maxsize=1024)
def _top_mean(count: int, top: int) -> float:
    """Return the expected mean of the `top` largest of `count` absolute normal values, to 0.05%.

    Given the tail probability of the next largest, they are independent draws from that tail. The
    logarithm of that probability has a known mean and variance, and two points stand for it.
    """
    normal = NormalDist()
    rank = top + 0.5
    total = count + 0.5
    typical_tail = (rank + 1 / (24 * rank)) / total
    log_deviation = math.sqrt(1 / rank - 1 / total)
    tails = [min(typical_tail * math.exp(side * log_deviation), 1) for side in (-1, 1)]
    # Each term is half of the mean of an absolute normal value in that tail.
    return sum(normal.pdf(normal.inv_cdf(tail / 2)) / tail for tail in tails)


@lru_cache(maxsize=64)
def select(budget: Budget, reports: int, adjacency: str) -> Selection:
    """Return the selection with the least variance whose `reports` reports fit the budget."""
    pure = _best_pure(budget.epsilon / reports, adjacency)
    if pure.gain == 0:
        raise ValueError(f"{budget} is too small for {reports:,} reports. Raise epsilon.")
    if budget.delta == 0:
        return pure

    composed = _best_top(partial(_using_delta, budget, reports, pure), pure.width)
    best = composed if composed.variance * _CLOSE_ENOUGH < pure.variance else pure
    if budget.accountant == TIGHT:  # The search is not exhaustive, so Renyi DP might find better.
        by_renyi = select(replace(budget, accountant=RDP), reports, adjacency)
        return min(by_renyi, best, key=_variance)
    return best


def _best_pure(epsilon: float, adjacency: str) -> Selection:
    """Return the smallest selection for a pure `epsilon` whose variance is close to the least."""
    options = list(_pure_options(epsilon, adjacency))
    good_enough = _CLOSE_ENOUGH * min(option.variance for option in options)
    return next(option for option in options if option.variance <= good_enough)


def _pure_options(epsilon: float, adjacency: str) -> Iterator[Selection]:
    """Yield the best selection of each size for a pure `epsilon`, the smallest first."""
    index_counts = {math.ceil(epsilon / per_index) for per_index in _EPSILONS_OF_AN_INDEX}
    for indices in sorted(index_counts):
        for width in _WIDTHS:
            if width == _WIDTHS[0] or width * indices <= _MAX_SCORES:
                yield _best_top(partial(_pure, epsilon, adjacency, indices, width), width)


def _pure(epsilon: float, adjacency: str, indices: int, width: int, top: int) -> Selection:
    return Selection(TwoLevelDraw.within(epsilon / indices, 2 * width, top, adjacency), indices)


def _using_delta(budget: Budget, reports: int, pure: Selection, top: int) -> Selection:
    """Return a selection of the size of `pure`, with as large an epsilon as composition allows."""
    just_inside = replace(budget, epsilon=max(budget.epsilon * ROUND_DOWN, MIN_EPSILON))

    def selection_at(log_epsilon: float) -> Selection:
        epsilon = math.exp(log_epsilon)
        levels = TwoLevelDraw.within(epsilon, pure.levels.size, top, pure.levels.adjacency)
        return Selection(levels, pure.indices)

    def fits(log_epsilon: float) -> bool:
        return (selection_at(log_epsilon).cost() * reports).fits(just_inside)

    log_pure_epsilon = math.log(budget.epsilon / reports / pure.indices)
    too_large = log_pure_epsilon + math.log(4 * reports)
    return selection_at(last_true(fits, good=log_pure_epsilon, bad=too_large, steps=_BISECTIONS))


def _best_top(with_top: Callable[[int], Selection], width: int) -> Selection:
    """Search the number of favourites by powers of two, and then ever more finely."""
    powers_of_two = [2**bits for bits in range(width.bit_length())]
    best = min(map(with_top, powers_of_two), key=_variance)
    for refinement in range(1, _TOP_REFINEMENTS + 1):
        neighbours = set()
        for side in (-1, 1):
            top = round(best.levels.top * 2 ** (side / 2**refinement))
            neighbours.add(min(max(top, 1), width))
        neighbours.discard(best.levels.top)
        best = min([best, *map(with_top, sorted(neighbours))], key=_variance)
    return best


def _variance(selection: Selection) -> float:
    return selection.variance
