"""Deciding once, from the first model, which arrays are trained and which follow others."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from flwr_mvu import checks
from flwr_mvu.arrays.constants import (
    is_binary_mask,
    keras_statistics,
    left_out,
    matching,
    running_statistics,
)
from flwr_mvu.arrays.structure import Structure, patterns_for
from flwr_mvu.arrays.ties import declared_ties, likely_ties
from flwr_mvu.log import log_once
from flwr_mvu.queries.update import Arrays

_KEEP = "!"
"""A pattern that starts with this names arrays that are trained after all."""


@dataclass(frozen=True)
class ArraySelection:
    """What the user has said of the model's arrays. `MVUStrategy` describes the fields.

    A checkpoint holds its `repr`, to tell whether a finished run was this one.
    """

    exclude: Collection[str] = ()
    tied: Mapping[str, str] | None = None
    include_running_stats: bool = False

    def __post_init__(self) -> None:
        checks.flag("include_running_stats", self.include_running_stats)
        if isinstance(self.exclude, str):
            object.__setattr__(self, "exclude", [self.exclude])
        if not isinstance(self.tied, Mapping | None):
            raise ValueError(f"tied must be a dict from a copy to its original, not {self.tied!r}.")

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """Read `mvu-exclude`, `mvu-tied` and `mvu-include-running-stats` from `run_settings`."""
        tied = {}
        for pair in _listed(settings["mvu-tied"]):
            if pair.count("=") != 1:
                raise ValueError(
                    'mvu-tied takes pairs such as "head.weight=embedding.weight, b=a".'
                )
            copy, original = pair.split("=")
            tied[copy.strip()] = original.strip()
        return cls(_listed(settings["mvu-exclude"]), tied, settings["mvu-include-running-stats"])

    def apply(self, model: Arrays, *, infers_structure: bool) -> Structure:
        """Return the model's arrays that get no update of their own.

        With `infers_structure`, those that only look constant or tied are among them.
        """
        frozen = left_out(
            model,
            self._excluding_patterns,
            include_running_stats=self.include_running_stats,
            kept=self._keeping_patterns,
        )
        copies = declared_ties(self.tied or {}, model)
        if not infers_structure:
            return Structure(sorted(frozen), copies)

        decided = frozen | copies.keys() | matching(model, self._keeping_patterns)
        undecided = {
            name: array
            for name, array in model.items()
            if array.dtype.kind == "f" and name not in decided
        }
        frozen |= self._likely_constants(undecided, model)
        ties = likely_ties({name: array for name, array in undecided.items() if name not in frozen})
        if ties:
            _announce(list(ties), f"look tied to {', '.join(ties.values())}, and are kept equal")
        return Structure(sorted(frozen), copies | ties)

    def check_running_statistics(self, model: Arrays, *, infers_structure: bool) -> None:
        """Raise ValueError for running statistics that the user has neither excluded nor included.

        This is for nodes that train by themselves. They would normalise by their own batches, and
        the server's model by stale statistics.
        """
        if self.include_running_stats:
            return
        statistics = running_statistics(model).names
        if infers_structure:
            statistics |= keras_statistics(model).names - matching(model, self._keeping_patterns)
        statistics -= matching(model, self._excluding_patterns)
        undecided = [name for name in model if name in statistics]
        if undecided:
            raise ValueError(
                f"The model has BatchNorm's running statistics, such as {undecided[0]!r}. The "
                "server's would never change, and its model would predict badly, so nothing was "
                "spent. Use GroupNorm. If those layers stay in eval mode, add "
                f'"{", ".join(patterns_for(undecided, model))}" to mvu-exclude. To train the '
                "statistics with noise, set mvu-include-running-stats = true."
            )

    @property
    def _excluding_patterns(self) -> list[str]:
        return [pattern for pattern in self.exclude if not pattern.startswith(_KEEP)]

    @property
    def _keeping_patterns(self) -> list[str]:
        marked = [pattern for pattern in self.exclude if pattern.startswith(_KEEP)]
        return [pattern.removeprefix(_KEEP) for pattern in marked]

    def _likely_constants(self, undecided: Arrays, model: Arrays) -> set[str]:
        """Return the undecided arrays that look constant, unless nothing would be left to train."""
        statistics = set() if self.include_running_stats else keras_statistics(model).names
        by_kind = {
            "BatchNorm's moving statistics": [name for name in undecided if name in statistics],
            "constant masks": [name for name, array in undecided.items() if is_binary_mask(array)],
        }
        constants = set()
        for kind, names in by_kind.items():
            if 0 < len(names) < len(undecided):
                constants.update(names)
                _announce(names, f"look like {kind}, so they never change")
        return constants


def _listed(text: str) -> list[str]:
    """Return the items of a setting that has commas between them."""
    items = [item.strip() for item in text.split(",")]
    return [item for item in items if item]


def _announce(names: list[str], finding: str) -> None:
    log_once(
        f"The arrays {', '.join(names)} {finding}. If one should be trained on its own, add its "
        f'name with a "{_KEEP}" to mvu-exclude, as in "{_KEEP}{names[0]}".'
    )
