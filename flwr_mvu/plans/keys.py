"""The base of the pydantic models that read `mvu-*` keys, from a config or from a message."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Strict, ValidationError
from pydantic_core import PydanticKnownError

from flwr_mvu import checks


def _refuse_booleans(value: object) -> object:
    """Keep pydantic from taking `mvu-epsilon = true` for 1."""
    if isinstance(value, bool):
        raise PydanticKnownError("float_type")
    return value


def _whole_number(value: object) -> object:
    """Read "6,000" and "1e3". Leave "1.000" to be refused, as it may be one or a thousand."""
    return checks.parsed(value, int)


# In a config these may be in quotes, such as "1e-5" or "False".
ConfigBool = Annotated[bool, Strict(False)]
ConfigInt = Annotated[int, BeforeValidator(_whole_number)]
ConfigFloat = Annotated[float, Strict(False), BeforeValidator(_refuse_booleans)]

_OUR_PREFIXES = ("mvu-", "mvu_", "mvu.")
_LEAST_SIMILARITY = 0.75


def _key_of(field: str) -> str:
    return f"mvu-{field.replace('_', '-')}"


class Keys(BaseModel):
    """A frozen set of `mvu-*` keys. The field `clip_norm` is the key `mvu-clip-norm`."""

    model_config = ConfigDict(
        alias_generator=_key_of,
        populate_by_name=True,
        allow_inf_nan=False,
        frozen=True,
        strict=True,
    )

    @classmethod
    def read(cls, config: Mapping[str, Any], where: str, ignore_unknown: bool = False) -> Self:
        """Return the keys of `config` that are this model's. Errors call the config `where`.

        Raises
        ------
        ValueError
            For a bad value, or for a misspelt key, which would leave a default in force.
        """
        known = [_key_of(field) for field in cls.model_fields]
        if not ignore_unknown:
            _refuse_unknown(config, known, where)
        try:
            return cls.model_validate({key: config[key] for key in known if key in config})
        except ValidationError as error:
            raise ValueError(_first_fault(error, where)) from None


def _refuse_unknown(config: Mapping[str, Any], known: Sequence[str], where: str) -> None:
    for key in config:
        if key.lower().startswith(_OUR_PREFIXES) and key not in known:
            close = difflib.get_close_matches(key.lower(), known, n=1, cutoff=_LEAST_SIMILARITY)
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
            raise ValueError(f"The {where} has the unknown key {key!r}. {hint}")


def _first_fault(error: ValidationError, where: str) -> str:
    fault = error.errors()[0]
    if fault["type"] == "value_error":  # It is from a check of ours, which names the key.
        return f"In the {where}: {fault['ctx']['error']}"
    key = fault["loc"][0]
    rule = fault["msg"].replace("Input should", "must").partition(", unable to")[0]
    return f"In the {where}, {key} {rule}, not {fault['input']!r:.80}."
