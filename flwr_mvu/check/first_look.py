"""Reading a site's file for its owner, before any node does."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flwr.app import Context

from flwr_mvu.deploy.adapter import Config
from flwr_mvu.flower.simulation import OPERATORS_KEYS
from flwr_mvu.reports.terminal import paragraph, show_verdicts
from flwr_mvu.study.reader.detection import detect
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.reader import read_rows
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.file import partition_source, source_of
from flwr_mvu.study.site.folders import simulated_source, site_files
from flwr_mvu.study.site.proposed_settings import as_node_config, missing_settings, with_settings
from flwr_mvu.study.site.review import Review, describe_settings, find_alike_ids, review
from flwr_mvu.study.site.table import read_site

_ADD_THE_LINE = (
    "A real node answers a study only with its reading written down. Add the line that begins "
    'with "add to the node config" to the node\'s --node-config.'
)


def first_look(config: Mapping[str, Any], settings_file: Path) -> dict[str, Any]:
    """Show how a new node would read its table, and return the settings to write down."""
    source, findings = FileSettings.from_config(Path(config["data"]), config), Findings()
    found = {k: config.get(k, v) for k, v in detect(source, findings).items()}
    source = FileSettings.from_config(source.path, found | dict(config))
    rows = read_rows(source, [], source["person"], show_progress=True)
    find_alike_ids(rows.ids, rows.first_lines(), source["ids"], findings)
    paragraph(f"{source.path.name} is read with {describe_settings(found)}.")
    paragraph(f"Its headings are {', '.join(map(repr, rows.headings)):.1500}.")
    paragraph(f"It has {len(rows.lines):,} rows of {len(rows.ids):,} persons.")
    show_verdicts({}, [], findings.texts() + rows.findings.texts())
    paragraph(f"To change or add a setting, edit [config] in {settings_file}.")
    print()
    return found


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
        written = with_settings(source, missing)
        found = review(read_site(written, study), study)
    except (ValueError, OSError) as error:
        return config, Review({}, [], [str(error)], [str(error)])

    if missing and not is_partition:
        found.facts["add_to_the_node_config"] = as_node_config(missing)
        (found.findings if is_of_a_real_node else found.notes).append(_ADD_THE_LINE)
    return config | dict(written.settings) | {"data": str(source.path)}, found


def look_at_simulated_sites(config: Mapping[str, Any]) -> None:
    """Show the findings that a simulation's nodes would keep to themselves."""
    study = Study.from_config(config)
    for path in site_files(str(config.get("data", ""))):
        found = review(read_site(simulated_source(path, study.person), study, True), study)
        if found.findings:
            paragraph(f"In {path}:")
            show_verdicts({}, [], found.findings)
        if found.obstacles:
            raise ValueError(
                f"The study cannot start until the first {len(found.obstacles)} finding(s) are "
                f"settled. That site's settings go in {path}.toml."
            )
