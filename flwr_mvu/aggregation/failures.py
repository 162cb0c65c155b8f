"""Telling a bad round from a run that cannot mend itself, and from one that trained nothing."""

import statistics

import numpy as np

from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.readiness import Interrupted
from flwr_mvu.aggregation.spending import Spending
from flwr_mvu.log import logger
from flwr_mvu.protocol import refusals

_PATIENCE = 3
"""After this many failed rounds in a row, a run gives up."""
_NO_UPDATE = (
    "no node sent an update. Check that enough nodes are connected, have budget left and answer "
    "within the timeout."
)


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
        """
        if answer.is_out_of_budget:
            self._last_error = answer.errors[0]
        if answer.usable_payloads:
            self.has_trained = True
            self._failed_rounds_in_a_row = 0
            return

        errors = [*answer.errors, answer.failure]
        # A spent budget is no fault.
        faults = [error for error in errors if error and not refusals.is_out_of_budget(error)]
        if faults:
            self._failed_rounds_in_a_row += 1
            self._last_error = statistics.mode(faults)
            all_failed = asked_all and not answer.missing and not answer.payloads
            if self._should_give_up(faults, all_failed=all_failed):
                self._give_up()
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

    def _should_give_up(self, faults: list[str], *, all_failed: bool) -> bool:
        is_out_of_patience = self._failed_rounds_in_a_row >= _PATIENCE
        if all(map(refusals.will_repeat, faults)):
            return all_failed or is_out_of_patience
        return is_out_of_patience and not self.has_trained

    def _give_up(self) -> None:
        self.is_hopeless = True
        self.check_trained()
        cause = refusals.explained(self._last_error)
        logger.error("flwr-mvu: training stops here, as every reply fails: %s", cause)
