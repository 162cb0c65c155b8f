"""All that real nodes know of the study. No other module of `deploy/` imports it.

To a node, a study differs from other apps in two ways. It brings no code, as its ClientApp is the
installed library's. And its approval covers a copy of the site's table, with the settings by which
the operator saw that table read.
"""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from flwr_mvu.deploy.adapter import Config
from flwr_mvu.deploy.toml_file import NodeConfigField, TomlFile
from flwr_mvu.reports.approvals import Consent
from flwr_mvu.study.reader.source import FileSettings, flattened, is_reading_key
from flwr_mvu.study.site.run_copy import APPROVED_SETTINGS, copy_table

STUDY_CLIENT_APP = "flwr_mvu.flower.node.study:app"
"""An app with this ClientApp is a study."""

_WATCHED_KEYS = re.compile(r"(project|tool\.flwr|columns|missing|combine|analyses)\.|[^.]*$")
"""The keys of a pyproject.toml among which a study's setting may stray. Other tools' are not."""
_EXPECTED_KEYS = re.compile(
    r"""
    project\.(
        name|version|description|readme|license|requires-python|authors|maintainers|keywords
        |classifiers|urls|scripts|entry-points|dynamic|(optional-)?dependencies
    )\b
    |tool\.flwr\.federations
    |tool\.flwr\.app\.(config\.|components\.\w+app$|publisher$|display-name$|color$|fab-|flwr-)
    """,
    re.VERBOSE,
)
_READING_IF_UNSTATED: Config = {"multiline": True, "repeated-header": "follow"}
"""How a table was read, and shown to the operator, if its stored approval lacks these keys."""


def check_settings(run_config: Config) -> None:
    """Raise a `ValueError` if a study's settings are wrong."""
    from flwr_mvu.study.settings.study import Study

    Study.from_config(run_config)


def refuse_stray_settings(project: Config) -> None:
    """Raise if a line of a study's pyproject.toml stands where Flower would pass over it."""
    for key, value in flattened(project).items():
        if _WATCHED_KEYS.match(key) and not _EXPECTED_KEYS.match(key):
            name = key.rpartition(".")[2]
            raise ValueError(
                f"{name} = {value!r:.60} stands outside the study's settings, as {key}. Move it "
                "under [tool.flwr.app.config], or a column under [tool.flwr.app.config.columns]."
            )


class _ApprovedReading(TomlFile):
    description = "how an approved study reads its table"
    config: NodeConfigField


@dataclass(frozen=True)
class ApprovedTable:
    """An approval's own copy of a site's table, alone in a folder with the settings that read it.

    Neither a new export nor an edit of node.toml can then change what the operator has reviewed.
    """

    path: Path

    def create(self, table: Path, site_name: str, node_config: Config, run_config: Config) -> None:
        """Copy the table, and write down its reading as far as the file leaves no choice open."""
        from flwr_mvu.study.settings.study import Study
        from flwr_mvu.study.site.proposed_settings import missing_settings

        reading: Config = {"site": site_name}
        reading |= {key: value for key, value in node_config.items() if is_reading_key(key)}
        copy_table(table, self.path.parent)

        source = FileSettings.from_config(self.path, reading)
        reading |= missing_settings(source, Study.from_config(run_config), show_progress=True)
        _ApprovedReading(config=reading).write(self._reading_file)

    def open_choices(self) -> list[str]:
        """Return the names of the settings that the operator has yet to choose."""
        return FileSettings.from_config(self.path, self._reading()).unwritten()

    def node_config(self, config: Config, *, is_in_force: bool) -> Config:
        """Return a node config that reads this copy, and has the other keys of `config`.

        While the approval is under review, an open choice stays open, so that the review shows it.
        """
        others = {key: value for key, value in config.items() if not is_reading_key(key)}
        reading = self._reading()
        if is_in_force:
            reading = _READING_IF_UNSTATED | reading
        return others | reading | {"data": str(self.path)}

    def consent(self, run_config: Config) -> Consent:
        """Return what a study reads of this table, and what it computes. It names no approver."""
        from flwr_mvu.study.settings.study import Study

        study = Study.from_config(run_config)
        source = FileSettings.from_config(self.path, self._reading())
        columns = [
            {
                "name": column.name,
                "source": source["durations", column.name] or source["headings", column.name],
                "values": ", ".join(column.values) or f"{column.low:.15g} to {column.high:.15g}",
            }
            for column in study.columns
        ]
        if source["order"]:
            columns.append({"name": "the order of rows", "source": source["order"], "values": ""})
        analyses = [
            {
                "name": analysis.name,
                "kind": analysis.kind,
                "formula": analysis.formula_text,
                "where": analysis.where_text,
            }
            for analysis in study.analyses
        ]
        person = source["person"]
        return Consent(data=self.path.name, person=person, columns=columns, analyses=analyses)

    def delete(self) -> None:
        """Delete the copy and its settings."""
        shutil.rmtree(self.path.parent, ignore_errors=True)

    def _reading(self) -> Config:
        return _ApprovedReading.read(self._reading_file).config

    @property
    def _reading_file(self) -> Path:
        return self.path.with_name(APPROVED_SETTINGS)
