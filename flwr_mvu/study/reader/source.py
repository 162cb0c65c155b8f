"""A site's own settings: which file it has, and how that is read. None comes from a message."""

import difflib
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flwr_mvu.files import read_text
from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.reader.dates import DAY_FIRST, DAYS_IN, MONTH_FIRST

NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
UNDECIDED = "either"
"""As `decimal` or `dates`: each cell is read in the one way that fits it, or is a finding."""
_FORMS = {
    "person": (r".+", "a heading"),
    "site": (r".+", "a name"),
    "format": ("csv|parquet|excel|spss|stata|sas", "csv, parquet, excel, spss, stata or sas"),
    "encoding": (r"[\w -]+", 'such as "cp1251"'),
    "separator": (r'[^\w"\r\n ]', 'one character, such as ";" or "\\t"'),
    "decimal": (f"[.,]|{UNDECIDED}", '"." or ","'),
    "header": (r"[1-9]\d{0,5}", "the number of a line"),
    "sheet": (r".+", "a name"),
    "sheet-headings": (r".+", "the headings, with tabs between them"),
    "multiline": ("True|False|true|false", "true or false"),
    "short-rows": ("pad|skip", '"pad" or "skip"'),
    "repeated-header": ("skip|follow", '"skip" or "follow"'),
    "dates": (f"{DAY_FIRST}|{MONTH_FIRST}|{UNDECIDED}", f'"{DAY_FIRST}" or "{MONTH_FIRST}"'),
    "ids": ("exact|loose", '"exact" or "loose"'),
    "order": (r".+", "a heading"),
}
_UNITS = (
    rf" *\(? *x *(?:([+-]) *({NUMBER}))? *\)? *(?:([*/]) *({NUMBER}))? *(?:([+-]) *({NUMBER}))? *"
)
_COLUMN_FORMS = {
    "headings": (r".+", "a heading"),
    "codes": (r".*\S *-> *\S.*", 'like "w -> female, m -> male"'),
    "missing": (r".+", 'like "999, unknown"'),
    "units": (_UNITS, 'like "x * 0.4536" or "(x - 32) / 1.8"'),
    "durations": (
        rf"({'|'.join(DAYS_IN)}) from .+ to .+",
        f'like "days from admitted to discharged", in {", ".join(DAYS_IN)}',
    ),
}
KEYS = ("data", *_FORMS, *_COLUMN_FORMS)
_NEEDED = ("person", "format", "decimal", "ids")
_NEEDED_BY_FORMAT = {
    "csv": ("encoding", "separator", "header", "multiline", "short-rows", "repeated-header"),
    "excel": ("sheet", "header", "sheet-headings", "repeated-header"),
}


def nearest(name: str, known: Collection[str], cutoff: float = 0.75) -> str:
    """Return the known name that was probably meant, if there is one."""
    return "".join(difflib.get_close_matches(name.lower()[:100], known, 1, cutoff))


def listed(text: str) -> tuple[str, ...]:
    """Split at commas, or at bars if it has any."""
    return tuple(part.strip() for part in text.split("|" if "|" in text else ","))


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested TOML tables with dotted keys, as Flower does."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        is_table = isinstance(value, dict)
        flat |= flattened(value, f"{prefix}{name}.") if is_table else {prefix + name: value}
    return flat


def settings_in(path: Path) -> dict[str, Any]:
    """Return the keys of a TOML file, or those of the node config if it is a node.toml."""
    try:
        table = tomllib.loads(read_text(path, max_bytes=2**20).rstrip("\x1a"))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"Cannot read {path} as TOML: {error}") from None
    return flattened(table["config"] if isinstance(table.get("config"), dict) else table)


def is_reading_key(name: str) -> bool:
    return name.partition(".")[0] in KEYS


@dataclass(frozen=True)
class FileSettings:
    """`source["encoding"]` and `source["codes", column]` are a setting's text, or empty."""

    path: Path
    settings: tuple[tuple[str, str], ...] = ()

    @classmethod
    def from_config(cls, path: Path, config: Mapping[str, Any]) -> "FileSettings":
        """Keys that are like none of ours may be another app's, and are passed over."""
        settings = {}
        for name, value in config.items():
            kind, _, column = name.partition(".")
            form, example = (_COLUMN_FORMS if column else _FORMS).get(kind, ("", ""))
            text = "\t" if (kind, value) == ("separator", "\\t") else str(value)
            if form and text and not re.fullmatch(form, text):
                raise ValueError(f"The setting {name!r} must be {example}, not {value!r}.")
            if form:
                settings[f"{kind}.{key(column)}" if column else kind] = text
            elif name != "data" and (close := nearest(kind, KEYS)):
                meant = f"{close}.{column or 'COLUMN'}" if close in _COLUMN_FORMS else close
                raise ValueError(f"The setting {name!r} is unknown. Did you mean {meant!r}?")
        source = cls(path, tuple(sorted(settings.items())))
        for column in source.columns():
            source.codes(column), source.units(column)
        return source

    def __getitem__(self, name: str | tuple[str, str]) -> str:
        return dict(self.settings).get(
            name if isinstance(name, str) else f"{name[0]}.{key(name[1])}", ""
        )

    def decided(self, name: str) -> str:
        """Return `decimal` or `dates`, or nothing if each cell speaks for itself."""
        return "" if self[name] == UNDECIDED else self[name]

    def unwritten(self) -> list[str]:
        """Return the settings that a real node still needs. The file has no say in which."""
        needed = [*_NEEDED, *_NEEDED_BY_FORMAT.get(self["format"], ())]
        if self["order"] or any(self["durations", column] for column in self.columns()):
            needed.append("dates")
        return [name for name in needed if not self[name]]

    def columns(self) -> set[str]:
        """Return the columns that have settings."""
        return {name.partition(".")[2] for name, _ in self.settings} - {""}

    def codes(self, column: str) -> dict[str, str]:
        pairs = [each.split("->") for each in listed(self["codes", column]) if each]
        if any(len(pair) != 2 for pair in pairs) or len({key(p[0]) for p in pairs}) < len(pairs):
            raise ValueError(
                f"The setting 'codes.{column}' must give each code once, "
                f"{_COLUMN_FORMS['codes'][1]}. Separate with | if a code holds a comma."
            )
        return {code.strip(): meaning.strip() for code, meaning in pairs}

    def units(self, column: str) -> tuple[float, float, float]:
        """Return a, b and c, with which x becomes (x + a) * b + c."""
        text = self["units", column] or "x"
        sign, first, operator, factor, last_sign, last = re.findall(_UNITS, text)[0]
        scale, is_grouped = float(factor or 1), re.match(r" *\(.*\)", text)
        if not scale or (first and factor and not is_grouped):
            raise ValueError(f"The setting 'units.{column}' must be {_COLUMN_FORMS['units'][1]}.")
        scale = 1 / scale if operator == "/" else scale
        return float(sign + first or 0), scale, float(last_sign + last or 0)
