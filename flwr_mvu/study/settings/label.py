"""The setting `label`, which is short for a prediction of one column from all others.

It is translated here, and the rest of the study sees a declared analysis. Ledgers and checkpoints
hold the shares and the settings of such a study, so the translation must not change.
"""

from collections.abc import Mapping
from typing import Any

from flwr_mvu.queries.text_cells import key
from flwr_mvu.study.queries.design import Condition
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.settings.analysis import Analysis, lists_analyses
from flwr_mvu.study.settings.formulas import Formula, factor_of
from flwr_mvu.study.settings.kinds import PREDICTION
from flwr_mvu.study.settings.syntax import as_name

LEFT_TO_THE_PLUGIN = ("mvu-accountant", "mvu-rounds")
"""Where a label `stands_alone`, these have the plugin's defaults, and not a study's."""


def stands_alone(config: Mapping[str, Any]) -> bool:
    """Return whether the label is all that a study asks for.

    Such a study is planned like any app's run, with statistics, training and an evaluation.
    """
    return not lists_analyses(config)


def prediction_of(label: str, columns: Mapping[str, DeclaredColumn]) -> Analysis:
    """Return the analysis `label ~ .`, with a weight of 1 and a table of the cohort.

    `columns` are by their keys.
    """
    if key(label) not in columns or len(columns) == 1:
        names = ", ".join(column.name for column in columns.values())
        raise ValueError(
            f"The label {label!r:.100} must be one of {names}, beside other columns. Or list "
            "analyses under [tool.flwr.app.config.analyses]."
        )
    # The formula is not parsed from its text, as a name may hold a backtick.
    outcome = columns[key(label)]
    terms = [(factor_of(column),) for column in columns.values() if column != outcome]
    return Analysis(
        name=PREDICTION,
        kind=PREDICTION,
        formula=Formula((factor_of(outcome),), tuple(terms)),
        where=Condition(),
        formula_text=f"{as_name(outcome.name)} ~ .",
        has_cohort_table=True,
    )
