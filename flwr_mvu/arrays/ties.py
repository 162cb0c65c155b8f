"""Finding the arrays that are one parameter under several names, such as a shared embedding.

Each would get noise of its own if it were trained by itself, and they would drift apart.
"""

import re
import zlib
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from flwr_mvu.log import log_once
from flwr_mvu.queries.update import Arrays


def declared_ties(tied: Mapping[str, str], model: Arrays) -> dict[str, str]:
    """Return each copy with its original, from pairs that name two arrays or two modules.

    Raises
    ------
    ValueError
        If a pair does not suit the model, or an array is both a copy and an original.
    """
    ties: dict[str, str] = {}
    for copy, original in tied.items():
        names = [name for name in model if name == copy or name.startswith(f"{copy}.")]
        pairs = {name: original + name.removeprefix(copy) for name in names}
        shapes_agree = all(
            other in model and model[name].shape == model[other].shape
            for name, other in pairs.items()
        )
        if not pairs or not shapes_agree:
            raise ValueError(f"{copy!r} cannot be tied to {original!r}. Check names and shapes.")
        ties |= pairs
    chained = ties.keys() & ties.values()
    if chained:
        raise ValueError(f"{min(chained)!r} is both a copy and an original. Tie all to one.")
    return ties


def likely_ties(arrays: Arrays) -> dict[str, str]:
    """Return each array that equals a later one, with the last of those.

    The layers of a module that was copied also start out equal. They are left untied.
    """
    groups = _groups_of_equal_arrays(arrays)
    doubtful = _groups_from_copied_modules(groups)
    if doubtful:
        names = doubtful[0]
        log_once(
            f"Some arrays start out equal, such as {' and '.join(names)}. Each is trained on "
            f'its own. If they are one parameter, add "{names[0]}={names[-1]}" to mvu-tied.'
        )
    ties: dict[str, str] = {}
    for names in groups:
        if names not in doubtful:
            ties |= dict.fromkeys(names[:-1], names[-1])
    return ties


def _groups_of_equal_arrays(arrays: Arrays) -> list[list[str]]:
    """Return the names of equal arrays. Those that hold one value throughout do not count."""
    by_checksum = defaultdict(list)
    for name, array in arrays.items():
        if array.size > 1 and (array != array.flat[0]).any():
            by_checksum[array.shape, array.dtype, zlib.crc32(array.tobytes())].append(name)
    groups = []
    for first, *others in by_checksum.values():
        if others and all(np.array_equal(arrays[first], arrays[name]) for name in others):
            groups.append([first, *others])
    return groups


def _groups_from_copied_modules(groups: list[list[str]]) -> list[list[str]]:
    """Return the groups whose names suggest copies of a module, and not one parameter.

    Such a module repeats several arrays, each under its own last name, such as "weight". Or the
    names of its copies differ only in a number.
    """
    is_one_numbered_group = len(groups) == 1 and groups[0][0].isdigit()
    if is_one_numbered_group:
        return []
    same_last_name = [names for names in groups if _are_equal_without(r".*\.|\d", names)]
    if len(same_last_name) > 1:
        return same_last_name
    return [names for names in same_last_name if _are_equal_without(r"\d", names)]


def _are_equal_without(pattern: str, names: list[str]) -> bool:
    return len({re.sub(pattern, "", name) for name in names}) == 1
