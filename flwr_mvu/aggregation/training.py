"""From a round's model to its query, and from the round's answer to the mean of the updates."""

import math
from dataclasses import replace

import numpy as np

from flwr_mvu.accounting.spend import CLIENT, DEVICE
from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.spending import Spending
from flwr_mvu.arrays.global_model import GlobalModel
from flwr_mvu.arrays.selection import ArraySelection
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.steps.clipping import CLIP_NORMS
from flwr_mvu.queries.update import Arrays, Update

_THRESHOLD_RATE = 0.7
"""The step of the threshold's logarithm if every unit votes the same, as far as it can."""
_LANDSLIDE = 0.8
"""A mean vote of this size shows that the threshold's logarithm is off by at least as much."""
_JUMP = 1.5
"""Its step after a landslide. At less than twice that, it cannot jump back and forth."""
_BEYOND_NOISE = 3
"""In standard deviations."""
_HALVING_DEVIATION = 0.5
"""A mean vote with so much noise counts half."""
_LOG_OF_A_RARE_CHANCE = 9
"""Noise alone passes for a signal with a chance of at most e to the minus this."""
_FAR_TOO_LARGE = (
    "flwr-mvu: nearly all updates are far shorter than the threshold of %.3g, whose noise would "
    "spoil the model. So this round only lowers it, to %.3g. A smaller mvu-clip-norm starts nearer."
)


class Training:
    """The state of training that lasts from round to round.

    Attributes
    ----------
    model : GlobalModel
        The current round's model, from the first `open_round` on.
    infers_structure : bool
        Whether arrays that look constant or tied are left out. A resumed run keeps its choice.
    threshold : float or None
        With an adaptive clip, the length at which the next round clips.
    has_moved : bool
        Whether some round of the run has returned a mean, and not only lowered that length.
    """

    model: GlobalModel

    def __init__(self, spending: Spending, selection: ArraySelection) -> None:
        plan = spending.plan
        self.selection = selection
        self.infers_structure = True
        self.threshold = plan.mechanism.clip_norm if plan.adapts_clip else None
        self.has_moved = False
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
        if self._is_for_clients:
            self.selection.check_running_statistics(arrays, infers_structure=infers)
        structure = self.selection.apply(arrays, infers_structure=infers)
        self.model = GlobalModel(arrays, structure, plan.mechanism.clip_norm)
        self._has_model = True

    def variance_of(self, answer: Answer) -> float:
        """Return the variance of the noise in each coordinate of the open round's mean update."""
        return answer.variance / answer.payloads / self._divisor**2

    def close_round(self, answer: Answer) -> dict[str, np.ndarray]:
        """Return the trainable arrays plus the mean update, and move an adaptive threshold.

        It returns no arrays if the threshold was so large that the mean is nothing but noise.
        """
        if answer.structure is not None:
            self.model.follow(answer.structure)
        divisor = self._divisor
        if self.threshold:
            step = self._step_of_the_threshold(answer)
            earlier = self.threshold
            self.threshold = float(np.clip(earlier * math.exp(step), *CLIP_NORMS))
            if step == -_JUMP and _is_within_the_noise(answer):
                logger.warning(_FAR_TOO_LARGE, earlier, self.threshold)
                return {}
        self.has_moved = True
        return self.model.plus(answer.estimate(), divisor)

    def without_excluded(self, arrays: Arrays) -> dict[str, np.ndarray]:
        """Return the arrays that training has not left out. Before it begins, those are all."""
        excluded = self.model.query.excluded if self._has_model else ()
        return {name: array for name, array in arrays.items() if name not in excluded}

    @property
    def _is_for_clients(self) -> bool:
        return self._spending.plan.unit in (CLIENT, DEVICE)

    @property
    def _divisor(self) -> float:
        """What turns the mean of the open round's payloads into its mean update.

        That of clients has the scale of their own updates, as a plain FedAvg expects it. That of
        examples keeps the scale of the clip norm, whatever the threshold.
        """
        if self._is_for_clients:
            return self.query.scale
        return self._spending.plan.mechanism.divisor

    def _step_of_the_threshold(self, answer: Answer) -> float:
        """Return the step of its logarithm that the round's mean vote asks for.

        The length of a client's update follows from its local steps, and may be anything, so its
        threshold must cross decades quickly. A round may also have too few clients to say much.
        """
        units = answer.payloads * self._spending.plan.mechanism.divisor
        vote = answer.noisy.values[-1] / units / self.query.vote_scale
        step = _THRESHOLD_RATE * float(np.clip(vote, -1, 1))
        if not self._is_for_clients:
            return step
        deviation = math.sqrt(answer.variance / answer.payloads) / abs(self.query.vote_scale)
        if abs(vote) > max(_LANDSLIDE, _BEYOND_NOISE * deviation):
            return math.copysign(_JUMP, vote)
        return step / (1 + (deviation / _HALVING_DEVIATION) ** 2)


def _is_within_the_noise(answer: Answer) -> bool:
    """Return whether noise explains the updates' sum, by Laurent and Massart's chi-square bound."""
    total = answer.noisy.values[:-1]
    rarity = _LOG_OF_A_RARE_CHANCE
    bound = len(total) + 2 * math.sqrt(len(total) * rarity) + 2 * rarity
    return bool(total @ total <= bound * answer.variance * answer.payloads)
