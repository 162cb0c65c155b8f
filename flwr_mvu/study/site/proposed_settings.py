"""The settings that a real node needs before it reads its file, proposed from that file.

This looks at all rows, so only the operator's own commands run it.
"""

from collections.abc import Mapping
from typing import Any

import tomli_w

from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.source import UNDECIDED, FileSettings
from flwr_mvu.study.reader.table import open_table
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.review import whole_file_findings
from flwr_mvu.study.site.table import read_site

_WHERE_THE_FILE_IS_SILENT = {
    "decimal": UNDECIDED,
    "dates": UNDECIDED,
    "ids": "exact",
    "multiline": False,
    "short-rows": "skip",
    "repeated-header": "skip",
}
_ESCAPES = {'\\"': "\\u0022", "'": "\\u0027", "\t": "\\t"}
"""A quote would end a value too soon, for Flower or for the shell. A tab is lost when copied."""


def missing_settings(
    source: FileSettings, study: Study, show_progress: bool = False
) -> dict[str, Any]:
    """Return the settings that the `source` lacks for a real node, as its file suggests them.

    A setting is left out if the file has two plausible readings for it, as only the operator may
    choose then. `review` has the finding that says so.
    """
    person = source["person"] or study.person
    with_person = with_settings(source, {"person": person})
    site = read_site(with_person, study, show_progress=show_progress)
    detected, findings = whole_file_findings(site, study)
    proposed = _WHERE_THE_FILE_IS_SILENT | {"person": person} | detected
    if detected["format"] == "excel":
        table = open_table(with_person, person, Findings())
        proposed["sheet"] = table.sheet
        proposed["sheet-headings"] = "\t".join(table.keys)

    lacking = with_settings(source, {"format": detected["format"]}).unwritten()
    if not source["format"]:
        lacking.insert(0, "format")
    left_open = site.findings.open_choices() | findings.open_choices()
    return {name: proposed[name] for name in lacking if name not in left_open}


def with_settings(source: FileSettings, more: Mapping[str, Any]) -> FileSettings:
    """Return the same file with `more` settings, which replace any of the same name."""
    return FileSettings.from_config(source.path, dict(source.settings) | dict(more))


def as_node_config(settings: Mapping[str, Any]) -> str:
    """Return settings as a line that can be pasted into `--node-config`."""
    return " ".join(f"{name}={_pastable(value)}" for name, value in settings.items())


def _pastable(value: Any) -> str:
    toml = tomli_w.dumps({"value": value}).removeprefix("value = ").removesuffix("\n")
    if not isinstance(value, str):
        return toml
    within_quotes = toml[1:-1]
    for character, escape in _ESCAPES.items():
        within_quotes = within_quotes.replace(character, escape)
    return f'"{within_quotes}"'
