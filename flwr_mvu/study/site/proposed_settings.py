"""The settings that a real node needs before it reads its file, proposed from that file.

This looks at all rows, so only the operator's own commands run it.
"""

import json
from collections.abc import Mapping
from typing import Any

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


def missing_settings(
    source: FileSettings, study: Study, show_progress: bool = False
) -> dict[str, Any]:
    """Return what the `source` lacks of a written reading.

    A setting is left out if the file has two plausible readings for it, as only the operator may
    choose then. `review` has the finding that says so.
    """
    person = {"person": source["person"] or study.person}
    named = with_settings(source, person)
    site = read_site(named, study, show_progress)
    detected, findings = whole_file_findings(site, study)
    proposed = _WHERE_THE_FILE_IS_SILENT | person | detected
    if detected["format"] == "excel":
        table = open_table(named, [named["person"]], Findings())
        proposed |= {"sheet": table.sheet, "sheet-headings": "\t".join(table.keys)}

    lacking = with_settings(source, {"format": detected["format"]}).unwritten()
    if not source["format"]:
        lacking.insert(0, "format")
    left_open = site.findings.open_choices() | findings.open_choices()
    return {name: proposed[name] for name in lacking if name not in left_open}


def with_settings(source: FileSettings, more: Mapping[str, Any]) -> FileSettings:
    return FileSettings.from_config(source.path, dict(source.settings) | dict(more))


def as_node_config(settings: Mapping[str, Any]) -> str:
    """Return a line for `--node-config`, without a quote that would end a value too soon."""
    pairs = []
    for name, value in settings.items():
        text = json.dumps(value, ensure_ascii=False)
        if isinstance(value, str):
            inner = text[1:-1].replace('\\"', "\\u0022").replace("'", "\\u0027")
            text = f'"{inner}"'
        pairs.append(f"{name}={text}")
    return " ".join(pairs)
