"""Arrays that need no update of their own: the frozen, and those that are tied to another.

The server finds them from the user's settings and the first model. A node finds them in its own
model, and may tell the server beside its payload.
"""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Self

from flwr_mvu import checks

_MAX_NAMES = 100_000


class Structure(NamedTuple):
    """The frozen and the tied arrays of a model. It is false if there are none."""

    frozen: Sequence[str] = ()
    copies: Mapping[str, str] = {}
    """Each tied array, with the array whose values it takes."""

    def __bool__(self) -> bool:
        return bool(self.frozen or self.copies)

    def to_json(self) -> str:
        """Return the text that goes into a reply."""
        return json.dumps([list(self.frozen), dict(self.copies)])

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Read what `to_json` returned in this process, or for a checkpoint."""
        return cls(*json.loads(text))

    @classmethod
    def from_reply(cls, text: object) -> Self:
        """Read a node's text. One that is damaged or huge raises ValueError or TypeError."""
        frozen, copies = checks.json_text("structure", text, _MAX_NAMES)
        return cls(
            frozen=[str(name) for name in frozen],
            copies={str(copy): str(original) for copy, original in dict(copies).items()},
        )

    def shared_with(self, other: "Structure") -> "Structure":
        """Return the arrays that both freeze, and the ties that both have."""
        frozen = set(self.frozen) & set(other.frozen)
        copies = self.copies.items() & other.copies.items()
        return Structure([name for name in self.frozen if name in frozen], dict(sorted(copies)))

    def advice(self, names: Collection[str]) -> str:
        """Return what to add to which setting, to declare this in a model with these names."""
        additions = {
            "mvu-exclude": patterns_for(self.frozen, names),
            "mvu-tied": [f"{copy}={original}" for copy, original in self.copies.items()],
        }
        parts = [f'"{", ".join(items)}" to {key}' for key, items in additions.items() if items]
        return " and ".join(parts)


def patterns_for(chosen: Collection[str], names: Collection[str]) -> list[str]:
    """Return few patterns that match `chosen` and no other of `names`.

    Examples
    --------
    >>> patterns_for(["body.0.weight", "body.0.bias"], ["body.0.weight", "body.0.bias", "head"])
    ['body.*']
    """
    others = set(names) - set(chosen)
    prefixes_of_others = {prefix for name in others for prefix in _prefixes(name)}
    patterns = []
    for name in chosen:
        own_prefixes = [prefix for prefix in _prefixes(name) if prefix not in prefixes_of_others]
        patterns.append(f"{own_prefixes[0]}*" if own_prefixes else name)
    return list(dict.fromkeys(patterns))


def _prefixes(name: str) -> list[str]:
    """Return each start of the name that ends in a dot, the shortest first."""
    return [name[: index + 1] for index, letter in enumerate(name) if letter == "."]
