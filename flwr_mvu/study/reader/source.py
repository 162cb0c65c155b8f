"""A site's own settings: which file it has, and how that is read. None comes from a message."""

import difflib
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from flwr_mvu.files import read_text
from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.reader.dates import DAY_FIRST, MONTH_FIRST, SECONDS_IN

NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
"""The pattern of a number without a sign, as settings write it."""
UNDECIDED = "either"
"""As `decimal` or `dates`: each cell is read in the one way that fits it, or is a finding."""


class _SettingRule(NamedTuple):
    pattern: str
    description: str
    """It ends the sentence "The setting must be"."""


_HEADING = _SettingRule(r".+", "a heading")
_NAME = _SettingRule(r".+", "a name")
_FILE_RULES = {
    "person": _HEADING,
    "site": _NAME,
    "format": _SettingRule(
        "csv|parquet|excel|spss|stata|sas", "csv, parquet, excel, spss, stata or sas"
    ),
    "encoding": _SettingRule(r"[\w -]+", 'such as "cp1251"'),
    "separator": _SettingRule(r'[^\w"\r\n ]', 'one character, such as ";" or "\\t"'),
    "decimal": _SettingRule(f"[.,]|{UNDECIDED}", '"." or ","'),
    "header": _SettingRule(r"[1-9]\d{0,5}", "the number of a line"),
    "sheet": _NAME,
    "sheet-headings": _SettingRule(r".+", "the headings, with tabs between them"),
    "multiline": _SettingRule("True|False|true|false", "true or false"),
    "short-rows": _SettingRule("pad|skip", '"pad" or "skip"'),
    "repeated-header": _SettingRule("skip|follow", '"skip" or "follow"'),
    "dates": _SettingRule(
        f"{DAY_FIRST}|{MONTH_FIRST}|{UNDECIDED}", f'"{DAY_FIRST}" or "{MONTH_FIRST}"'
    ),
    "ids": _SettingRule("exact|loose", '"exact" or "loose"'),
    "order": _HEADING,
}
_OFFSET = rf"(?:([+-]) *({NUMBER}))?"
_FACTOR = rf"(?:([*/]) *({NUMBER}))?"
_UNITS = rf" *\(? *x *{_OFFSET} *\)? *{_FACTOR} *{_OFFSET} *"
_COLUMN_RULES = {
    "headings": _HEADING,
    "codes": _SettingRule(r".*\S *-> *\S.*", 'like "w -> female, m -> male"'),
    "missing": _SettingRule(r".+", 'like "999, unknown"'),
    "units": _SettingRule(_UNITS, 'like "x * 0.4536" or "(x - 32) / 1.8"'),
    "durations": _SettingRule(
        rf"({'|'.join(SECONDS_IN)}) (from .+ to|in) .+",
        f'like "days from admitted to discharged" or "hours in stay", in {", ".join(SECONDS_IN)}',
    ),
}
_KEYS = ("data", *_FILE_RULES, *_COLUMN_RULES)
_NEEDED = ("person", "format", "decimal", "ids")
_NEEDED_BY_FORMAT = {
    "csv": ("encoding", "separator", "header", "multiline", "short-rows", "repeated-header"),
    "excel": ("sheet", "header", "sheet-headings", "repeated-header"),
}
_MAX_SETTINGS_BYTES = 2**20
_MAX_NAME_COMPARED = 100


@dataclass(frozen=True)
class FileSettings:
    """A site's file, with the settings that say how it is read.

    `source["encoding"]` and `source["codes", column]` are a setting's text, or empty.
    """

    path: Path
    settings: tuple[tuple[str, str], ...] = ()

    @classmethod
    def from_config(cls, path: Path, config: Mapping[str, Any]) -> "FileSettings":
        """Return the reader's settings among those of a node config.

        A key that is like none of the reader's may be another app's, and is passed over.

        Raises
        ------
        ValueError
            If a setting has a wrong value, or a key looks like a slip.
        """
        settings = {}
        for name, value in config.items():
            kind, _, column = name.partition(".")
            rules = _COLUMN_RULES if column else _FILE_RULES
            if kind in rules:
                full_name = f"{kind}.{key(column)}" if column else kind
                settings[full_name] = _checked_text(name, value, rules[kind])
            elif name != "data":
                _refuse_if_a_slip(name)
        source = cls(path, tuple(sorted(settings.items())))
        for column in source.columns():  # Parse these now, so that a fault shows at once.
            source.codes(column)
            source.units(column)
        return source

    def __getitem__(self, name: str | tuple[str, str]) -> str:
        if isinstance(name, tuple):
            kind, column = name
            name = f"{kind}.{key(column)}"
        return dict(self.settings).get(name, "")

    def decided(self, name: str) -> str:
        """Return the setting `decimal` or `dates`, or nothing if each cell speaks for itself."""
        return "" if self[name] == UNDECIDED else self[name]

    def unwritten(self) -> list[str]:
        """Return the settings that a real node still needs. The file has no say in which."""
        needed = [*_NEEDED, *_NEEDED_BY_FORMAT.get(self["format"], ())]
        has_durations = any(self["durations", column] for column in self.columns())
        if self["order"] or has_durations:
            needed.append("dates")
        return [name for name in needed if not self[name]]

    def columns(self) -> set[str]:
        """Return the keys of the columns that have settings."""
        return {name.partition(".")[2] for name, _ in self.settings} - {""}

    def codes(self, column: str) -> dict[str, str]:
        """Return what each of the site's codes in a column stands for."""
        pairs = [entry.split("->") for entry in listed(self["codes", column]) if entry]
        distinct_codes = {key(pair[0]) for pair in pairs}
        if any(len(pair) != 2 for pair in pairs) or len(distinct_codes) < len(pairs):
            raise ValueError(
                f"The setting 'codes.{column}' must give each code once, "
                f"{_COLUMN_RULES['codes'].description}. Separate with | if a code holds a comma."
            )
        return {code.strip(): meaning.strip() for code, meaning in pairs}

    def units(self, column: str) -> tuple[float, float, float]:
        """Return a, b and c, with which the site's x becomes the study's (x + a) * b + c."""
        formula = self["units", column] or "x"
        sign_before, before, operator, factor, sign_after, after = re.findall(_UNITS, formula)[0]
        scale = float(factor or 1)
        has_brackets = re.match(r" *\(.*\)", formula)
        lacks_brackets = before and factor and not has_brackets
        if scale == 0 or lacks_brackets:
            description = _COLUMN_RULES["units"].description
            raise ValueError(f"The setting 'units.{column}' must be {description}.")
        if operator == "/":
            scale = 1 / scale
        return float(sign_before + before or 0), scale, float(sign_after + after or 0)


def _checked_text(name: str, value: Any, rule: _SettingRule) -> str:
    is_an_escaped_tab = name == "separator" and value == "\\t"
    text = "\t" if is_an_escaped_tab else str(value)
    if text and not re.fullmatch(rule.pattern, text):
        raise ValueError(f"The setting {name!r} must be {rule.description}, not {value!r}.")
    return text


def _refuse_if_a_slip(name: str) -> None:
    kind, _, column = name.partition(".")
    meant = nearest(kind, _KEYS)
    if meant in _COLUMN_RULES:
        meant = f"{meant}.{column or 'COLUMN'}"
    if meant:
        raise ValueError(f"The setting {name!r} is unknown. Did you mean {meant!r}?")


def is_reading_key(name: str) -> bool:
    """Return whether a key of a config is one of the reader's."""
    kind, _, _ = name.partition(".")
    return kind in _KEYS


def settings_in(path: Path) -> dict[str, Any]:
    """Return the keys of a TOML file, or those of the node config if it is a node.toml."""
    try:
        table = tomllib.loads(read_text(path, max_bytes=_MAX_SETTINGS_BYTES))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"Cannot read {path} as TOML: {error}") from None
    if isinstance(table.get("config"), dict):
        table = table["config"]
    return flattened(table)


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested TOML tables as one with dotted keys, as Flower does."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat


def listed(text: str) -> tuple[str, ...]:
    """Return the entries of a list in a setting: between commas, or between bars if it has any."""
    separator = "|" if "|" in text else ","
    return tuple(entry.strip() for entry in text.split(separator))


def nearest(name: str, known: Collection[str], cutoff: float = 0.75) -> str:
    """Return the known name that was probably meant, or nothing if none is `cutoff` alike."""
    close = difflib.get_close_matches(name.lower()[:_MAX_NAME_COMPARED], known, n=1, cutoff=cutoff)
    return close[0] if close else ""
