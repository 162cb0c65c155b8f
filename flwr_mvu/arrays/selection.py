"""Deciding once, from the first model, which arrays are trained and which follow others."""

import re
import zlib
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from flwr_mvu import checks
from flwr_mvu.arrays.constants import keras_statistics, left_out, matching, running_statistics
from flwr_mvu.arrays.structure import Structure, patterns_for
from flwr_mvu.log import log_once
from flwr_mvu.queries.update import Arrays

_KEEP = "!"
_STATISTICS = "BatchNorm's moving statistics, so they never change"


@dataclass(frozen=True)
class ArraySelection:
    """What the user has said of the model's arrays."""

    exclude: Collection[str] = ()
    tied: Mapping[str, str] | None = None
    include_running_stats: bool = False

    def __post_init__(self) -> None:
        checks.flag("include_running_stats", self.include_running_stats)
        if isinstance(self.exclude, str):
            object.__setattr__(self, "exclude", [self.exclude])
        if not isinstance(self.tied, Mapping | None):
            raise ValueError(f"tied must be a dict from a copy to its original, not {self.tied!r}.")

    @staticmethod
    def arguments(settings: Mapping[str, Any]) -> dict[str, Any]:
        """Return the strategies' arguments for these fields, from `run_settings`."""
        exclude, tied = (
            [item.strip() for item in settings[key].split(",") if item.strip()]
            for key in ("mvu-exclude", "mvu-tied")
        )
        pairs = [[name.strip() for name in pair.split("=")] for pair in tied]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError('mvu-tied takes pairs such as "head.weight=embedding.weight, b=a".')
        running = settings["mvu-include-running-stats"]
        return {"exclude": exclude, "tied": dict(pairs), "include_running_stats": running}

    def apply(self, model: Arrays, guess: bool = True) -> Structure:
        """Return the arrays that are left out. With `guess`, their values count too."""
        patterns, kept = self._patterns()
        frozen = left_out(model, patterns, self.include_running_stats, kept)
        copies = self._ties(model)
        free = {
            name: array
            for name, array in model.items()
            if guess and array.dtype.kind == "f" and name not in frozen and name not in copies
            if not any(name == pattern or fnmatchcase(name, pattern) for pattern in kept)
        }
        statistics = set() if self.include_running_stats else set().union(*keras_statistics(model))
        for what, names in (
            (_STATISTICS, [name for name in free if name in statistics]),
            (
                "constant masks, so they never change",
                [name for name, array in free.items() if _is_mask(array)],
            ),
        ):
            if names and len(names) < len(free):
                frozen.update(names)
                _announce(f"look like {what}", names)
        guessed = _likely_ties({name: array for name, array in free.items() if name not in frozen})
        if guessed:
            _announce(f"look tied to {', '.join(guessed.values())}, and are kept equal", [*guessed])
        return Structure(sorted(frozen), copies | guessed)

    def check_running_statistics(self, model: Arrays, guess: bool = True) -> None:
        """Refuse BatchNorm's statistics where nodes train by themselves, unless the user chose.

        The nodes would normalise by their own batches, and the server's model by stale statistics.
        """
        if self.include_running_stats:
            return
        patterns, kept = self._patterns()
        statistics = set().union(*running_statistics(model))
        if guess:
            statistics |= set().union(*keras_statistics(model)) - matching(model, kept)
        if unchosen := [name for name in model if name in statistics - matching(model, patterns)]:
            raise ValueError(
                f"The model has BatchNorm's running statistics, such as {unchosen[0]!r}. The "
                "server's would never change, and its model would predict badly, so nothing was "
                "spent. Use GroupNorm. If those layers stay in eval mode, add "
                f'"{", ".join(patterns_for(unchosen, model))}" to mvu-exclude. To train the '
                "statistics with noise, set mvu-include-running-stats = true."
            )

    def _patterns(self) -> tuple[list[str], list[str]]:
        """Return the patterns that leave arrays out, and those that keep them in."""
        patterns = [pattern for pattern in self.exclude if not pattern.startswith(_KEEP)]
        kept = [pattern[1:] for pattern in self.exclude if pattern.startswith(_KEEP)]
        return patterns, kept

    def _ties(self, model: Arrays) -> dict[str, str]:
        """Return the declared ties. A pair names two arrays, or two modules."""
        ties: dict[str, str] = {}
        for copy, original in (self.tied or {}).items():
            below = [name for name in model if name == copy or name.startswith(f"{copy}.")]
            pairs = {name: original + name.removeprefix(copy) for name in below}
            if not pairs or any(
                b not in model or model[a].shape != model[b].shape for a, b in pairs.items()
            ):
                raise ValueError(
                    f"{copy!r} cannot be tied to {original!r}. Check names and shapes."
                )
            ties |= pairs
        if chained := ties.keys() & ties.values():
            raise ValueError(f"{min(chained)!r} is both a copy and an original. Tie all to one.")
        return ties


def _announce(finding: str, names: list[str]) -> None:
    log_once(
        f"The arrays {', '.join(names)} {finding}. If one should be trained on its own, add its "
        f'name with a "{_KEEP}" to mvu-exclude, as in "{_KEEP}{names[0]}".'
    )


def _is_mask(array: np.ndarray) -> bool:
    """Tell zeros and ones from the weights that start as all zeros, all ones or an identity."""
    if array.ndim < 2 or not np.isin(array.flat[:64], (0, 1)).all():
        return False
    ones = np.count_nonzero(array)
    return bool(min(array.shape[:2]) < ones < array.size and ones == (array == 1).sum())


def _likely_ties(arrays: Arrays) -> dict[str, str]:
    """Return equal arrays that are not just the layers of a copied module, each with the last."""
    by_value = defaultdict(list)
    for name, array in arrays.items():
        if array.size > 1 and (array != array.flat[0]).any():
            by_value[array.shape, array.dtype, zlib.crc32(array.tobytes())].append(name)
    groups = [
        names
        for names in by_value.values()
        if len(names) > 1 and all(np.array_equal(arrays[names[0]], arrays[n]) for n in names)
    ]
    # A copied module repeats several arrays, each under its own name. Numbers name nothing.
    alike = [g for g in groups if len({re.sub(r".*\.|\d", "", name) for name in g}) == 1]
    unsure = [g for g in alike if len(alike) > 1 or len({re.sub(r"\d", "", n) for n in g}) == 1]
    if len(groups) == 1 and groups[0][0].isdigit():
        unsure = []
    if unsure:
        log_once(
            f"Some arrays start out equal, such as {' and '.join(unsure[0])}. Each is trained on "
            f'its own. If they are one parameter, add "{unsure[0][0]}={unsure[0][-1]}" to mvu-tied.'
        )
    return {name: names[-1] for names in groups if names not in unsure for name in names[:-1]}
