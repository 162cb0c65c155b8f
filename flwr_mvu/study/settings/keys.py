"""The keys that a study's run config may have. Any other is refused, with a guess at the cure."""

import re
from collections.abc import Mapping
from typing import Any

from flwr_mvu.plans.settings import RunConfig
from flwr_mvu.study.reader.source import is_reading_key, nearest
from flwr_mvu.study.settings.analysis import ANALYSIS_KEYS
from flwr_mvu.study.settings.columns import COLUMN_TABLES, MAX_NAME

_STUDY_KEYS = (
    "label",
    "person",
    "num-nodes",
    "data",
    "output",
    "timeout",
    "combine",
    "num-server-rounds",
)
_PLUGIN_KEYS = tuple(str(field.alias) for field in RunConfig.model_fields.values())
_TABLES = (*COLUMN_TABLES, "analyses")
_LIKE_A_DECLARATION = re.compile(r"\d to [-\d]|,")


def check_keys(config: Mapping[str, Any]) -> None:
    """Raise a ValueError for the first setting that a study does not know."""
    for setting, value in config.items():
        table, _, line = setting.partition(".")
        is_known = setting in (*_STUDY_KEYS, *_PLUGIN_KEYS) or (line and table in _TABLES)
        if not is_known:
            cure = _cure(setting, value)
            raise ValueError(f"The study has the unknown setting {setting!r:.100}. {cure}")


def _cure(setting: str, value: object) -> str:
    if is_reading_key(setting) and setting.partition(".")[0] != "missing":
        return "Each site sets that in its own node config."
    if setting in ANALYSIS_KEYS:
        return "It belongs to one analysis, under [tool.flwr.app.config.analyses]."
    meant = _probably_meant(setting)
    if meant:
        return f"Did you mean {meant!r:.100}?"
    if _LIKE_A_DECLARATION.search(str(value)[:MAX_NAME]):
        return "If it is a column, move it under [tool.flwr.app.config.columns]."
    return f"The nearest known one is {nearest(setting, [*_STUDY_KEYS, *COLUMN_TABLES], 0)!r}."


def _probably_meant(setting: str) -> str | None:
    """Return the known setting that this one misspells, or that it is without its "mvu-"."""
    table, _, line = setting.partition(".")
    if line:
        close_table = nearest(table, _TABLES, 0.6)
        close = close_table and f"{close_table}.{line}"
    else:
        close = nearest(setting, [*_STUDY_KEYS, *_PLUGIN_KEYS])
    return close or nearest(f"mvu-{setting}", _PLUGIN_KEYS, 0.9)
