"""Telling a bad round from a run that cannot mend itself, and from one that trained nothing."""

import statistics
from collections import deque
from typing import Any

import numpy as np

from flwr_mvu.aggregation.absences import PATIENCE, Absences
from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.names import MAX_NAMED_NODES
from flwr_mvu.aggregation.readiness import Interrupted
from flwr_mvu.aggregation.spending import Spending
from flwr_mvu.log import logger
from flwr_mvu.protocol import refusals

_ROUNDS_REMEMBERED = 10
"""A run gives up once a member has spoilt `PATIENCE` secure sums within so many rounds."""
_TOO_LARGE = "The secure sum was too large for its words."
_NO_UPDATE = (
    "no node sent an update. Check that enough nodes are connected, have budget left and answer "
    "within the timeout."
)


class GaveUp(RuntimeError):
    """A run has trained, and has then paid for rounds that gave nothing.

    Attributes
    ----------
    result : Result or None
        The last model and the metrics so far, if `MVUStrategy.start` has run the loop.
    """

    result: Any = None


class FailureTracker:
    """Follows the rounds of one run, so that a failure never looks like success.

    Attributes
    ----------
    has_trained : bool
        Whether some round has had a usable payload.
    is_hopeless : bool
        Whether every reply fails in a way that more rounds would not mend.
    is_interrupted : bool
        Whether too few nodes could answer at some point, so that the run may be resumed.
    """

    def __init__(self, spending: Spending) -> None:
        self.has_trained = False
        self.is_hopeless = False
        self.is_interrupted = False
        self._spending = spending
        self._last_error = ""
        self._failed_rounds_in_a_row = 0
        self._absences = Absences()
        self._were_spoilt: deque[bool] = deque(maxlen=_ROUNDS_REMEMBERED)

    def note_interruption(self, interruption: Interrupted) -> None:
        """Log that too few nodes could answer, and keep that as the run's last error."""
        logger.error("%s", interruption)
        self.is_interrupted = True
        self._last_error = str(interruption)

    def note_round(self, answer: Answer, *, asked_all: bool) -> None:
        """Judge a round by its answer. `asked_all` says whether it went to every possible node.

        Raises
        ------
        RuntimeError
            If the run is hopeless and has trained nothing.
        GaveUp
            If it has trained, and now keeps paying for rounds that give nothing.
        """
        self._were_spoilt.append(answer.is_spoilt)
        if answer.is_out_of_budget:
            self._last_error = answer.errors[0]
        if answer.usable_payloads:
            self.has_trained = True
            self._failed_rounds_in_a_row = 0
            self._absences.note_sum(answer)
            return

        has_wrapped = answer.payloads and not answer.failure
        errors = [*answer.errors, _TOO_LARGE if has_wrapped else answer.failure]
        # A spent budget is no fault.
        faults = [error for error in errors if error and not refusals.is_out_of_budget(error)]
        if answer.missing and all(map(refusals.is_out_of_budget, answer.errors)):
            self._stop_if_absences_last(answer)
        elif faults:
            self._failed_rounds_in_a_row += 1
            self._last_error = statistics.mode(faults)
            self._stop_if_hopeless(answer, faults, asked_all=asked_all)
        else:
            self._failed_rounds_in_a_row = 0
        if answer.asked and not self.is_hopeless:
            logger.warning("flwr-mvu: no usable reply this round. The model stays as it is.")

    def check_trained(self) -> None:
        """Raise RuntimeError, with the last cause, unless some round has had a payload."""
        if not self.has_trained:
            cause = refusals.explained(self._last_error).removeprefix("flwr-mvu: ")
            raise self.nothing_trained(cause or _NO_UPDATE)

    def nothing_trained(self, cause: str) -> RuntimeError:
        """Log and return the error of a run that has trained nothing. It states the spend too."""
        text = f"flwr-mvu: nothing was trained: {cause}"
        if not self._spending.is_unspent:
            epsilon = self._spending.metrics()["mvu-epsilon"]
            rounded_up = np.ceil(epsilon * 1000) / 1000
            text += f" Nodes may have spent epsilon {rounded_up:.3f}."
        logger.error("%s", text)
        return RuntimeError(text)

    def _stop_if_absences_last(self, answer: Answer) -> None:
        """Count a round that is lost only because replies never came. Those count as spent."""
        self._absences.note_loss(answer)
        self._last_error = answer.failure or self._last_error
        if self._absences.are_lasting:
            self.is_hopeless = True
            self.check_trained()
            silent = ", ".join(answer.absent[:MAX_NAMED_NODES])
            cause = f"No reply came in time from node {silent}."
            raise _gave_up(self._absences.lost_rounds, cause)

    def _stop_if_hopeless(self, answer: Answer, faults: list[str], *, asked_all: bool) -> None:
        """End training if more rounds would not help. Raise if they would also waste budget."""
        failed_rounds = max(self._failed_rounds_in_a_row, sum(self._were_spoilt))
        is_out_of_patience = failed_rounds >= PATIENCE
        will_repeat = all(map(refusals.will_repeat, faults))
        wastes_budget = not (will_repeat or all(map(refusals.is_free, faults)))
        if will_repeat:
            all_failed = asked_all and not answer.missing and not answer.payloads
            self.is_hopeless = all_failed or is_out_of_patience
        else:
            self.is_hopeless = is_out_of_patience and (wastes_budget or not self.has_trained)
        if not self.is_hopeless:
            return

        self.check_trained()
        cause = refusals.explained(self._last_error)
        if wastes_budget:
            raise _gave_up(failed_rounds, cause)
        logger.error("flwr-mvu: training stops here, as every reply fails: %s", cause)


def _gave_up(rounds: int, cause: str) -> GaveUp:
    """Log and return the error of a run that has paid for so many rounds in vain."""
    text = (
        f"flwr-mvu: training stops here, as {rounds} rounds were paid for and gave nothing: "
        f"{cause} Mend that, and run again to go on from the checkpoint, if the run has one."
    )
    logger.error("%s", text)
    return GaveUp(text)
