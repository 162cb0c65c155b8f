"""The finding for a status that holds more than an event and its absence. It stays at the site."""

from collections.abc import Iterator

import numpy as np

from flwr_mvu.study.queries.regression import HAZARD, LOGISTIC
from flwr_mvu.study.reader.columns import bad_cell_finding
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.labels import LABELLED_OUT_OF_BOUNDS
from flwr_mvu.study.settings.kinds import CURVES
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.settings.syntax import as_name
from flwr_mvu.study.site.table import SiteTable


def undeclared_statuses(site: SiteTable, study: Study) -> Iterator[str]:
    """Yield a finding for each event that is declared from 0 to 1, and has other values.

    Other causes, or the codes 1 and 2, would count as the event. The reader finds such values in a
    column of categories.
    """
    for analysis in study.analyses:
        if analysis.kind not in (CURVES, HAZARD, LOGISTIC):
            continue
        event = analysis.formula.outcome[-1]
        if event.levels:
            continue
        values = site.columns[event.name]
        is_other = (values < 0) | (values > 1)
        if analysis.kind != LOGISTIC:  # A logistic model's outcome may be a share.
            is_other |= (values > 0) & (values < 1)

        findings = Findings()
        for row in np.flatnonzero(is_other):
            findings.add(_cause_and_cure(event.name), int(site.lines[row]), f"{values[row]:g}")
        # The reader takes such a code for missing if it has a label.
        if bad_cell_finding(event.name, LABELLED_OUT_OF_BOUNDS) in site.findings:
            findings.add(_cause_and_cure(event.name))
        yield from findings.texts()


def _cause_and_cure(name: str) -> str:
    return (
        f"The study takes {name!r} as 1 for the event and 0 for none, but this file has other "
        "values. If they are other causes, ask the coordinator to declare them all, as in "
        f'"0, 1, 2", and to name the event, as in Surv(time, {as_name(name)} == "1"). If they are '
        f"this site's own codes, set codes.{name} or missing.{name}."
    )
