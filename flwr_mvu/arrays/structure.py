"""Arrays that need no update of their own: the frozen, and those that are tied to another."""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple


class Structure(NamedTuple):
    frozen: Sequence[str] = ()
    copies: Mapping[str, str] = {}
    """Each tied array, with the array whose values it takes."""

    def __bool__(self) -> bool:
        return bool(self.frozen or self.copies)

    def to_json(self) -> str:
        return json.dumps([list(self.frozen), dict(self.copies)])

    @classmethod
    def from_json(cls, text: str) -> "Structure":
        """Raise ValueError or TypeError unless `text` is from `to_json`."""
        frozen, copies = json.loads(text)
        return cls(
            [str(name) for name in frozen], {str(k): str(v) for k, v in dict(copies).items()}
        )

    def advice(self, names: Collection[str]) -> str:
        """Return the settings that declare this structure in a model with these names."""
        settings = {
            "mvu-exclude": patterns_for(self.frozen, names),
            "mvu-tied": [f"{copy}={original}" for copy, original in self.copies.items()],
        }
        return " and ".join(f'"{", ".join(v)}" to {key}' for key, v in settings.items() if v)


def patterns_for(chosen: Collection[str], names: Collection[str]) -> list[str]:
    """Return few patterns that match `chosen` and no other of `names`."""
    mixed = {prefix for name in set(names) - set(chosen) for prefix in _prefixes(name)}
    patterns = (next((f"{p}*" for p in _prefixes(n) if p not in mixed), n) for n in chosen)
    return list(dict.fromkeys(patterns))


def _prefixes(name: str) -> list[str]:
    return [name[: index + 1] for index, letter in enumerate(name) if letter == "."]
