"""From a round's model to its query, and from the round's answer to the mean of the updates."""

from dataclasses import replace

import numpy as np

from flwr_mvu.accounting.spend import CLIENT, DEVICE
from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.spending import Spending
from flwr_mvu.arrays.global_model import GlobalModel
from flwr_mvu.arrays.selection import ArraySelection
from flwr_mvu.queries.update import Arrays, Update


class Training:
    """The state of training that lasts from round to round.

    Attributes
    ----------
    model : GlobalModel
        The current round's model, from the first `open_round` on.
    infers_structure : bool
        Whether arrays that look constant or tied are left out. A resumed run keeps its choice.
    threshold : float or None
        With an adaptive clip, the length at which the next round's gradients are clipped.
    """

    model: GlobalModel

    def __init__(self, spending: Spending, selection: ArraySelection) -> None:
        plan = spending.plan
        self.selection = selection
        self.infers_structure = True
        self.threshold = plan.mechanism.clip_norm if plan.adapts_clip else None
        self._spending = spending
        self._has_model = False

    @property
    def query(self) -> Update:
        """What the current round asks the nodes for."""
        return replace(self.model.query, threshold=self.threshold)

    def open_round(self, arrays: Arrays) -> None:
        """Take the model of a new round. The first decides which arrays are trained."""
        if self._has_model:
            self.model.replace(arrays)
            return
        plan = self._spending.plan
        infers = self.infers_structure
        if plan.unit in (CLIENT, DEVICE):
            self.selection.check_running_statistics(arrays, infers_structure=infers)
        structure = self.selection.apply(arrays, infers_structure=infers)
        self.model = GlobalModel(arrays, structure, plan.mechanism.clip_norm)
        self._has_model = True

    def close_round(self, answer: Answer) -> dict[str, np.ndarray]:
        """Return the trainable arrays plus the mean update, and move an adaptive threshold."""
        if answer.structure is not None:
            self.model.follow(answer.structure)
        divisor = self._spending.plan.mechanism.divisor
        if self.threshold:
            mean_vote = answer.noisy.values[-1] / answer.payloads / divisor
            self.threshold = self.query.next_threshold(mean_vote)
        return self.model.plus(answer.estimate(), divisor)

    def without_excluded(self, arrays: Arrays) -> dict[str, np.ndarray]:
        """Return the arrays that training has not left out. Before it begins, those are all."""
        excluded = self.model.query.excluded if self._has_model else ()
        return {name: array for name, array in arrays.items() if name not in excluded}
