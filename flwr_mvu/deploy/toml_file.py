"""The TOML files of a deployment, which people edit by hand and pass on by mail."""

import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import tomli_w
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from flwr_mvu.deploy.adapter import flat_config
from flwr_mvu.files import atomic_write, read_text
from flwr_mvu.toml_text import parse_toml

VERSION = 1
_MAX_BYTES = 2**16
_CODE_FENCE = "```"
_NO_BREAK_SPACE = "\xa0"
_BEFORE_THE_FIRST_QUOTE = re.compile(r"^[^\"']+")


def _with_dotted_keys(table: object) -> object:
    return flat_config(table) if isinstance(table, dict) else table


NodeConfigField = Annotated[dict[str, bool | int | float | str], BeforeValidator(_with_dotted_keys)]
"""A field that holds a node config. As in Flower, nested tables become dotted keys."""


class _Versioned(BaseModel):
    """What a file of any version has."""

    version: int = VERSION


class TomlFile(_Versioned):
    """A TOML file with a version. A subclass names its keys, which are written in kebab case."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, alias_generator=lambda name: name.replace("_", "-")
    )
    description: ClassVar[str]
    """What the file is, as in "a site's card". Its first line and its errors say so."""

    @classmethod
    def read(cls, path: Path) -> Self:
        """Return the file's content, or raise a `ValueError` that names the cause."""
        try:
            table = _parse(read_text(path, max_bytes=_MAX_BYTES))
        except (OSError, ValueError) as error:
            raise ValueError(f"Cannot read {path} as {cls.description}: {error}") from None

        try:
            version = _Versioned.model_validate(table).version
            if version > VERSION:
                raise ValueError(f"{path} has version {version}. Upgrade flwr-mvu.")
            return cls.model_validate(table)
        except ValidationError as error:
            cause = cls._cause_of(error)
            raise ValueError(f"{path} is not {cls.description}, or is damaged ({cause}).") from None

    @classmethod
    def _cause_of(cls, error: ValidationError) -> str:
        """Return the first fault. An unknown key goes first, as it often explains a missing one."""
        faults = error.errors()
        for fault in faults:
            if fault["type"] == "extra_forbidden":
                known = ", ".join(str(field.alias) for field in cls.model_fields.values())
                kind = "table" if isinstance(fault["input"], dict) else "key"
                return f"it has the unknown {kind} {fault['loc'][0]!r:.60}. Its keys are {known}"
        first = faults[0]
        return f"{first['loc'][0]}: {first['msg'].removeprefix('Value error, ')}"

    def write(self, path: Path) -> None:
        """Write the file whole, or not at all."""
        text = tomli_w.dumps(self.model_dump(by_alias=True), multiline_strings=True)
        text = text.replace("\t", "\\t")  # A reader would not see a tab, and an editor may drop it.
        with atomic_write(path) as file:
            file.write(f"# This is {self.description}.\n{text}".encode())


def _parse(text: str) -> dict[str, Any]:
    """Parse TOML to which a mail or a chat may have added code fences and no-break spaces."""
    lines = []
    for line in text.splitlines():
        if line.startswith(_CODE_FENCE):
            line = ""  # The parser's errors keep the file's line numbers.
        lines.append(_BEFORE_THE_FIRST_QUOTE.sub(_with_plain_spaces, line))
    return parse_toml("\n".join(lines))


def _with_plain_spaces(found: re.Match[str]) -> str:
    return found[0].replace(_NO_BREAK_SPACE, " ")
