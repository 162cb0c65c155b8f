"""The base of the pydantic models that read `mvu-*` keys, from a config or from a message."""

import difflib
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from flwr_mvu import checks

# A setting in quotes, such as "1e-5" or "False", is read as it is meant.
Flag = Annotated[bool, BeforeValidator(partial(checks.parsed, kind=bool))]
Whole = Annotated[int, BeforeValidator(partial(checks.parsed, kind=int))]
Real = Annotated[float, BeforeValidator(partial(checks.parsed, kind=float))]


class Keys(BaseModel):
    """The field `clip_norm` is the key `mvu-clip-norm`."""

    model_config = ConfigDict(
        alias_generator=lambda name: f"mvu-{name.replace('_', '-')}",
        populate_by_name=True,
        allow_inf_nan=False,
        frozen=True,
        strict=True,
    )

    @classmethod
    def read(cls, config: Mapping[str, Any], where: str, ignore_unknown: bool = False) -> Self:
        """Raise ValueError for a bad value, or for a key that would leave a default in force."""
        known = [str(field.alias) for field in cls.model_fields.values()]
        for key in () if ignore_unknown else config:
            if key.lower().startswith(("mvu-", "mvu_", "mvu.")) and key not in known:
                close = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.75)
                hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
                raise ValueError(f"The {where} has the unknown key {key!r}. {hint}")
        try:
            return cls.model_validate({key: config[key] for key in known if key in config})
        except ValidationError as error:
            fault = error.errors()[0]
            text = f"{fault['msg'].replace('Input should', 'must')}, not {fault['input']!r:.80}."
            if fault["type"] == "value_error":
                raise ValueError(f"In the {where}: {fault['ctx']['error']}") from None
            raise ValueError(f"In the {where}, {fault['loc'][0]} {text}") from None
