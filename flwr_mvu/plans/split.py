"""One budget, split into named shares. Both sides derive each share's mechanism from it.

A split only plans. Whatever it says, a node's filter holds every report against the budget.
"""

import math
import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

from flwr_mvu.accounting.adjacency import ADD_REMOVE, REPLACE
from flwr_mvu.accounting.bounds.sampling import sampled_rdp
from flwr_mvu.accounting.budget import RDP, Budget, SampledBudget, check_reports, rho_per_report
from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.filters import admits
from flwr_mvu.accounting.shares import (
    RHO_DIGITS,
    Share,
    cost_of,
    part_of,
    rounded_down,
    sampled_part,
    size_of,
)
from flwr_mvu.accounting.spend import TRAINING
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import (
    AUTO,
    DEFAULT,
    DISCRETE,
    NEAR,
    TYPICAL_DIMENSION,
    best,
    candidate_mechanisms,
    custom_class,
    is_custom,
)
from flwr_mvu.mechanisms.custom import parameters_of
from flwr_mvu.mechanisms.index import IndexMechanism, suits_index
from flwr_mvu.mechanisms.noiseless import NoNoise
from flwr_mvu.mechanisms.secure_sum import SecureSum

_EARLIER_MARGIN = 1.03
"""Earlier reports of few bits can take a little more room than their epsilon says."""
_SHARE_NAME = re.compile(r"[\w -]{1,100}")
_SCALES = (1, 0.998, 0.995, 0.99, 0.98, 0.96, 0.92, 0.85, 0.7, 0.5)
"""A share is shrunk by each of these in turn, until a node's filter passes the whole run."""
_NO_FILTER_PASSES = (
    "No node's filter would pass these shares together. Set mvu-mechanism to auto, or give no one "
    "question over a third of the budget, or set mvu-accountant to rdp."
)


class MechanismOptions(NamedTuple):
    """The arguments of a mechanism's `for_budget`, apart from the budget and the reports."""

    clip_norm: float = 1.0
    adjacency: str = REPLACE
    batch_size: int | None = None
    bits: int = 1
    max_bytes: int | None = None
    rotate: bool = True


class ShareNoise(NamedTuple):
    """How the reports of one share are made private."""

    mechanisms: list[Mechanism]
    """Those that fit the share, the best first."""
    budget: Budget | None
    """The most that a run may spend on the share. None leaves that to the run's own budget."""


@dataclass(frozen=True)
class BudgetSplit:
    """A run's budget and its shares.

    The share named "training" has the run's mechanism. The others sum vectors of norm at most 1.
    """

    budget: Budget
    shares: tuple[Share, ...]
    mechanism: str | Mechanism = field(compare=False)
    """The name of a mechanism to calibrate for training, or one whose noise is already fixed."""
    options: MechanismOptions
    spent: float = 0.0
    """The epsilon of earlier runs, for which this one leaves room."""
    colluders: int | None = None
    """With a number, every report is part of a secure sum."""
    sample_rate: float = 1.0
    """Below 1, the whole run is planned by Renyi DP, which alone gives credit for it."""
    in_order: bool = False
    """Whether the first share is asked first."""
    _identity: Hashable = field(init=False, repr=False)
    """What the caches know `mechanism` by."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "_identity", _identity_of(self.mechanism))
        names = {share.name for share in self.shares}
        if len(names) < len(self.shares) or not all(map(_SHARE_NAME.fullmatch, names)):
            raise ValueError("Shares need distinct names of letters, digits, spaces, _ and -.")
        if not sum(share.weight for share in self.shares) <= 1 + 1e-9:
            raise ValueError("The shares add up to over 1. Lower one.")
        sets_a_size = self.options.bits != 1 or self.options.max_bytes
        if self._is_secure and (sets_a_size or not self.budget.delta):
            raise ValueError(
                "A secure sum needs a delta above 0, and no mvu-bits or mvu-max-bytes."
            )
        if self._is_secure and self._is_custom:
            raise ValueError(
                f"mvu-secure-sum spreads Gaussian noise over the members, and the noise of "
                f"{self._name} cannot be spread. Leave out one of the two."
            )
        can_sample = self.options.adjacency == ADD_REMOVE and self.budget.delta
        if self.sample_rate < 1 and not can_sample:
            raise ValueError(
                "mvu-sample-rate samples a node's examples, so it needs mvu-examples and a delta "
                "above 0. To sample nodes, use the inner strategy's fraction_train."
            )
        if self._room(self._whole) <= 0:
            raise ValueError("mvu-spent leaves nothing of mvu-epsilon, which is the total.")

    @property
    def calibrates_training(self) -> bool:
        """Whether the noise of training follows from the budget, and is not given in code."""
        return isinstance(self.mechanism, str)

    def share(self, name: str) -> Share:
        """Return the share of this name. One that the run lacks is empty."""
        for share in self.shares:
            if share.name == name:
                return share
        return Share(name, weight=0, reports=0)

    @lru_cache(maxsize=256)  # noqa: B019
    def noise_of(self, name: str, dimension: int | None = None) -> ShareNoise:
        """Return a share's possible mechanisms, and the most that it may spend.

        Only training needs the `dimension`, the model's size. Without it, its mechanisms are in no
        order, and are not held against a node's filter.
        """
        share = self.share(name)
        is_pure = self._is_shared and self._prefers_pure()
        if name != TRAINING:
            weight_with_spares = min(share.weight * (1 + share.spare / share.reports), 1)
            mechanism = self._for_unit_vectors(share, is_pure)
            return ShareNoise([mechanism], self._part(weight_with_spares, is_pure))
        if isinstance(self.mechanism, str):
            return self._calibrated_training(self.mechanism, dimension, is_pure)
        return self._fixed_training(self.mechanism, dimension or TYPICAL_DIMENSION, is_pure)

    @lru_cache(maxsize=16)  # noqa: B019
    def divergences(self) -> tuple[float, ...]:
        """Return the divergences of a whole run that samples, which fix a new node's filter."""
        if not self._samples:
            return ()
        share = self.share(TRAINING)
        if isinstance(self.mechanism, str):
            training = sampled_rdp(self._sampled_part().rho, self.sample_rate) * share.reports
        else:
            report = self.mechanism.cost(TYPICAL_DIMENSION)
            training = report.rdp * report.times_within(self._part(share.weight, is_pure=False))
        return tuple((self._cost_of_others().rdp + training).tolist())

    def _calibrated_training(self, name: str, dimension: int | None, is_pure: bool) -> ShareNoise:
        """Return the mechanisms whose planned reports spend the share for training."""
        share = self.share(TRAINING)
        for scale in _SCALES:
            if self._samples:
                part: Budget = self._sampled_part()
            else:
                part = self._part(share.weight, is_pure, scale)
            target = self._target(part, share.reports)
            found = self._calibrated(name, target, share.reports, **self.options._asdict())
            if self._is_shared and not is_pure:  # A pure epsilon adds up badly with the others.
                found = [each for each in found if not isinstance(each, IndexMechanism)]
            if dimension is None:
                return ShareNoise(found, part)

            chosen = best(found, dimension, self.options.max_bytes, prefers_mvu=name == DEFAULT)
            fits_as_planned = self._samples or not self._is_shared
            if fits_as_planned or self._filter_passes(chosen.cost(dimension), share.reports):
                others = [each for each in found if each is not chosen]
                ranked = [chosen, *others, *self._as_named_mvu(dimension)]
                return ShareNoise(ranked, part if self._is_shared else None)
        raise ValueError(_NO_FILTER_PASSES)

    def _target(self, part: Budget, reports: int) -> Budget:
        """Return what training is calibrated to.

        A subclass's bound may have any shape. To add up with the other shares at the order that a
        node's filter picks, it must stay below that of Gaussian noise at every order.
        """
        if self._is_custom and self._is_shared and part.delta and not self._samples:
            rho = rounded_down(rho_per_report(part, reports), RHO_DIGITS)
            return SampledBudget(part.epsilon, part.delta, rho=rho, rate=1.0)
        return part

    def _fixed_training(self, mechanism: Mechanism, dimension: int, is_pure: bool) -> ShareNoise:
        """Return the budget within which a mechanism from code reports as often as it can."""
        report = mechanism.cost(dimension)
        for scale in _SCALES:
            part = self._part(self.share(TRAINING).weight, is_pure, scale)
            reports = report.times_within(part)
            if not reports:
                raise ValueError(
                    f"Not one report of the mechanism fits the epsilon of {part.epsilon:.3g} that "
                    "the other shares leave for training. Make it for more reports or a smaller "
                    "budget, or lower those shares."
                )
            if self._samples or self._filter_passes(report, reports):
                return ShareNoise([mechanism], part)
        raise ValueError(
            "No node's filter would pass this mechanism beside the other shares. Give a budget "
            'with accountant="rdp" and a mechanism for more reports, or no mechanism.'
        )

    def _as_named_mvu(self, dimension: int) -> list[Mechanism]:
        """Return MVU as `mvu-mechanism = "mvu"` gives it, where the default may differ from that.

        Beside other shares MVU may need a margin, and a checkpoint may hold it with that margin.
        """
        if self._name == DEFAULT and self._is_shared:
            with suppress(ValueError):
                return replace(self, mechanism="mvu").noise_of(TRAINING, dimension).mechanisms
        return []

    @property
    def _name(self) -> str | None:
        """The name of the mechanism to calibrate, or None if it is given in code."""
        return self.mechanism if isinstance(self.mechanism, str) else None

    @property
    def _is_custom(self) -> bool:
        return self._name is not None and is_custom(self._name)

    @property
    def _is_secure(self) -> bool:
        return self.colluders is not None

    @property
    def _is_shared(self) -> bool:
        """Whether anything but this run's training draws on the budget."""
        return bool(self.spent) or any(share.name != TRAINING for share in self.shares)

    @property
    def _samples(self) -> bool:
        return self.sample_rate < 1 and self.share(TRAINING).weight > 0

    @property
    def _whole(self) -> Budget:
        """The budget, with the accountant by which it is split."""
        return replace(self.budget, accountant=RDP) if self._samples else self.budget

    @lru_cache(maxsize=16)  # noqa: B019
    def _sampled_part(self) -> SampledBudget:
        """Return all that the other shares and earlier runs leave for training on samples."""
        whole = self._whole
        reports = check_reports(self.share(TRAINING).reports)
        earlier_runs = cost_of(whole, 1 - self._room(whole))
        return sampled_part(whole, self._cost_of_others() + earlier_runs, self.sample_rate, reports)

    def _report_costs_of_others(self) -> dict[str, Cost]:
        """Return the cost of one report in each share but training."""
        names = [share.name for share in self.shares if share.name != TRAINING]
        return {name: self.noise_of(name).mechanisms[0].cost(1) for name in names}

    def _cost_of_others(self) -> Cost:
        """Return the cost of all planned reports outside training."""
        total = NOTHING
        for name, report in self._report_costs_of_others().items():
            total += report * self.share(name).reports
        return total

    def _filter_passes(self, training_report: Cost, reports: int) -> bool:
        """Return whether a node's filter passes the whole run, whichever report comes first."""
        budget = self.budget
        total = self._cost_of_others() + training_report * reports
        if self.spent and not math.isfinite(total.pure):
            total += cost_of(budget, 1 - self._room(self._whole))
        costs = self._report_costs_of_others() | {TRAINING: training_report}
        may_be_first = [costs[self.shares[0].name]] if self.in_order else costs.values()
        return all(admits(budget, total, first, budget.accountant) for first in may_be_first)

    @lru_cache(maxsize=16)  # noqa: B019
    def _usable(self) -> float:
        """Return how much of the budget a node's filter passes, after the first share's report."""
        if not self.in_order:
            return 1
        budget = self.budget
        first_share = self.shares[0]
        room = self._room(self._whole)
        for scale in _SCALES:
            report = room * scale * first_share.weight / first_share.reports
            total = cost_of(budget, (1 - room + room * scale) * (1 - 1e-6))
            # Calibration may leave the first report a little short of its share.
            may_be_first = (cost_of(budget, report * rounding) for rounding in (1, 0.999))
            if all(admits(budget, total, first, budget.accountant) for first in may_be_first):
                return scale
        return 1

    def _room(self, whole: Budget) -> float:
        """Return the share of `whole` that earlier runs have left."""
        if not self.spent:
            return 1
        earlier = size_of(Budget(self.spent, whole.delta, self.budget.accountant)) / size_of(whole)
        margin = _EARLIER_MARGIN if whole.delta else 1
        return 1 - earlier * margin

    def _part(self, weight: float, is_pure: bool, scale: float = 1) -> Budget:
        """Return the budget of a share with this weight."""
        whole = replace(self.budget, delta=0) if is_pure else self._whole
        return part_of(whole, self._room(whole) * self._usable() * weight * scale)

    def _for_unit_vectors(self, share: Share, is_pure: bool) -> Mechanism:
        """Return the mechanism of a share in which each unit adds a vector of norm at most 1."""
        adjacency = self.options.adjacency
        found = self._calibrated(
            "index" if is_pure else DISCRETE,
            self._part(share.weight, is_pure),
            share.reports,
            adjacency=adjacency,
            batch_size=1 if adjacency == ADD_REMOVE else None,
        )
        return found[0]

    def _calibrated(self, name: str, part: Budget, reports: int, **options: Any) -> list[Mechanism]:
        """Return the mechanisms that a name stands for, each made to spend `part`."""
        if self.colluders is None:
            return candidate_mechanisms(name, part, reports=reports, **options)
        for only_for_tables in ("bits", "max_bytes", "rotate"):
            options.pop(only_for_tables, None)
        return [SecureSum.for_budget(part, reports=reports, **options).against(self.colluders)]

    def _prefers_pure(self) -> bool:
        """Return whether the shares have pure epsilons, and so use the index mechanism.

        For "auto" and the default, the largest share decides by its error.
        """
        if self._is_secure:
            return False
        is_index = self._name == "index" or isinstance(self.mechanism, IndexMechanism)
        if is_index or not self.budget.delta:
            return True
        if self._name not in (AUTO, DEFAULT) or self.options.adjacency == ADD_REMOVE:
            return False
        if not suits_index(self.budget, reports=1):
            return False

        largest = max(self.shares, key=lambda share: (share.weight, share.name == TRAINING))
        index = self._for_unit_vectors(largest, is_pure=True)
        gaussian = self._for_unit_vectors(largest, is_pure=False)
        # MVU cannot run beside pure shares, so the default asks more of the index mechanism.
        if self._name == AUTO:
            margin = 1.0
        elif self.options.bits == 1 and self.options.rotate:
            margin = NEAR
        else:
            margin = math.inf
        return margin * index.expected_error(dimension=1) < gaussian.expected_error(dimension=1)


class NoiselessSplit(BudgetSplit):
    """The shares of a run without noise. They only count reports, and nothing reads `budget`."""

    @lru_cache(maxsize=256)  # noqa: B019
    def noise_of(self, name: str, dimension: int | None = None) -> ShareNoise:
        """Return the mechanism that clips as the share's private one would, and adds nothing."""
        options = self.options
        adjacency = options.adjacency
        if name == TRAINING:
            mechanism = NoNoise(
                clip_norm=options.clip_norm, adjacency=adjacency, batch_size=options.batch_size
            )
            mechanism.sample_rate = self.sample_rate
        else:
            batch_size = 1 if adjacency == ADD_REMOVE else None
            mechanism = NoNoise(clip_norm=1.0, adjacency=adjacency, batch_size=batch_size)
        return ShareNoise([mechanism], budget=None)

    def divergences(self) -> tuple[float, ...]:  # type: ignore[override]
        """Return nothing, as no filter ever judges such a run."""
        return ()


def _identity_of(mechanism: str | Mechanism) -> Hashable:
    """Return a key that differs for every other mechanism, whatever a subclass takes for equal.

    A notebook may define a class anew under the same name, or change its parameters.
    """
    if not isinstance(mechanism, str):
        return id(mechanism)  # The split keeps it alive.
    if not is_custom(mechanism):
        return mechanism
    kind = custom_class(mechanism)
    return kind, parameters_of(kind)
