"""Telling nodes that have stopped answering from devices that drop out now and then."""

import math

from flwr_mvu.aggregation.answers import Answer

PATIENCE = 3
"""After this many failed rounds in a row, a run gives up, unless dropouts can explain them."""
_MOST_PATIENCE = 10
_UNLIKELY = 1e-6


class Absences:
    """Follows the rounds that are lost because replies never come.

    Attributes
    ----------
    lost_rounds : int
        Those since the last round that gave a sum.
    """

    def __init__(self) -> None:
        self.lost_rounds = 0
        self._asked = 0
        self._missing = 0
        self._largest_round = 0
        self._usual_rate = 0.5
        """The share of replies that were missing, up to the last round that gave a sum."""
        self._chance = 1.0
        """A bound on the chance of the lost rounds' absences, at that rate."""
        self._always_absent: set[str] = set()

    @property
    def are_lasting(self) -> bool:
        """Whether the lost rounds are too many to be bad luck, or all lack the same node."""
        is_no_bad_luck = bool(self._always_absent) or self._chance < _UNLIKELY
        return self.lost_rounds >= (PATIENCE if is_no_bad_luck else _MOST_PATIENCE)

    def note_sum(self, answer: Answer) -> None:
        """Count a round that has given a sum."""
        self._count(answer)
        self._usual_rate = (self._missing + 1) / (self._asked + 2)
        self._chance = 1.0
        self.lost_rounds = 0

    def note_loss(self, answer: Answer) -> None:
        """Count a round that lacks too many replies.

        One of under half the usual size says nothing. It has the last devices with budget left.
        """
        if 2 * answer.asked < self._largest_round:
            return
        self._count(answer)
        self._chance *= _chance_of_so_many(answer.missing, answer.asked, self._usual_rate)
        absent = set(answer.absent)
        self._always_absent = self._always_absent & absent if self.lost_rounds else absent
        self.lost_rounds += 1

    def _count(self, answer: Answer) -> None:
        self._asked += answer.asked
        self._missing += answer.missing
        self._largest_round = max(self._largest_round, answer.asked)


def _chance_of_so_many(missing: int, asked: int, rate: float) -> float:
    """Return Chernoff's bound on the chance that so many replies are missing, each at this rate."""
    share = missing / asked
    if share <= rate:
        return 1.0
    exponent = missing * math.log(rate / share)
    if missing < asked:
        exponent += (asked - missing) * math.log((1 - rate) / (1 - share))
    return math.exp(exponent)
