"""Reading a study's table for its owner, before any node does.

A node keeps what it finds in its data to itself. These functions show it to the operator, for
`flwr-mvu node new`, `flwr-mvu check` and a simulation.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flwr.app import Context

from flwr_mvu.check.verdicts import until_settled
from flwr_mvu.deploy.adapter import Config
from flwr_mvu.flower.simulation import OPERATORS_KEYS
from flwr_mvu.reports.terminal import paragraph, show_verdicts
from flwr_mvu.study.reader.detection import detect
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.reader import read_rows
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.file import partition_source, source_of
from flwr_mvu.study.site.folders import is_table, simulated_source, site_files
from flwr_mvu.study.site.proposed_settings import as_node_config, missing_settings, with_settings
from flwr_mvu.study.site.review import Review, describe_settings, find_alike_ids, review
from flwr_mvu.study.site.table import read_site

_LONGEST_HEADINGS = 1500
_ADD_THE_LINE = (
    "A real node answers a study only with its reading written down. Add the line that begins "
    'with "add to the node config" to the node\'s --node-config.'
)


def first_look(config: Mapping[str, Any], settings_file: Path) -> dict[str, Any]:
    """Show how a new node would read its table, and return the settings to write down.

    There are none unless the node `config` names a table and its column of ids. The operator is
    told to change them in `settings_file`.
    """
    path = Path(str(config.get("data", "")))
    if not (config.get("person") and path.is_file() and is_table(path)):
        return {}

    findings = Findings()
    detected = detect(FileSettings.from_config(path, config), findings)
    reading = {name: config.get(name, value) for name, value in detected.items()}
    source = FileSettings.from_config(path, reading | dict(config))
    rows = read_rows(source, [], source["person"], show_progress=True)
    find_alike_ids(rows.ids, rows.first_lines(), source["ids"], findings)

    headings = ", ".join(map(repr, rows.headings))
    paragraph(f"{path.name} is read with {describe_settings(reading)}.")
    paragraph(f"Its headings are {headings[:_LONGEST_HEADINGS]}.")
    paragraph(f"It has {len(rows.lines):,} rows of {len(rows.ids):,} persons.")
    all_findings = findings.texts() + rows.findings.texts()
    show_verdicts(facts={}, notes=findings.notes(), findings=all_findings)
    paragraph(f"To change or add a setting, edit [config] in {settings_file}.")
    print()
    return reading


def look_at_table(context: Context) -> tuple[Config, Review]:
    """Review a study's table for `check`, and return the node config with which to try the node.

    That config names the file and its whole reading, as a real node's must. A simulated site's
    config gets that site's file. A file that cannot be read is the review's one obstacle.
    """
    study = Study.from_config(context.run_config)
    config = dict(context.node_config)
    is_of_a_real_node = bool(config.keys() & OPERATORS_KEYS)
    is_partition = "partition-id" in config and "data" not in config and not is_of_a_real_node
    try:
        source = partition_source(context, study) if is_partition else source_of(context, study)
        missing = missing_settings(source, study)
        whole_reading = with_settings(source, missing)
        found = review(read_site(whole_reading, study), study)
    except (ValueError, OSError) as error:
        return config, Review(facts={}, notes=[], findings=[str(error)], obstacles=[str(error)])

    if missing and not is_partition:
        found.facts["add_to_the_node_config"] = as_node_config(missing)
        if is_of_a_real_node:
            found.findings.append(_ADD_THE_LINE)
        else:
            found.notes.append(_ADD_THE_LINE)
    return config | dict(whole_reading.settings) | {"data": str(source.path)}, found


def look_at_simulated_sites(config: Mapping[str, Any]) -> None:
    """Show the findings that a simulation's nodes would keep to themselves.

    Raises
    ------
    ValueError
        If a finding in a site's file must be settled before the study with this run config starts.
    """
    study = Study.from_config(config)
    for path in site_files(str(config.get("data", ""))):
        table = read_site(simulated_source(path, study.person), study, show_progress=True)
        found = review(table, study)
        if found.findings:
            paragraph(f"In {path}:")
            show_verdicts(facts={}, notes=[], findings=found.findings)
        if found.obstacles:
            raise ValueError(
                f"The study cannot start {until_settled(len(found.obstacles))}. "
                f"That site's settings go in {path}.toml."
            )
