"""Which of a site's persons an analysis would leave out for missing values. It is for the operator.

A regression or a curve uses complete rows alone, so one empty column takes a whole site out of it.
"""

from dataclasses import dataclass

import numpy as np

from flwr_mvu.study.queries.design import TRUE, UNKNOWN, inclusion
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.site.table import SiteTable
from flwr_mvu.wording import counted, listed

_NOTABLE_SHARE = 0.1
_NEARLY_ALL = 0.9
_COLUMNS_NAMED = 3


@dataclass(frozen=True)
class Loss:
    """The persons whom one analysis includes at a site, and those whom it loses.

    Attributes
    ----------
    analysis
        Its name.
    included, lost
        The numbers of persons. Those whom its `where` rules out are in neither.
    columns
        The names of the columns that most of the lost persons' rows lack, the emptiest first.
    """

    analysis: str
    included: int
    lost: int
    columns: list[str]

    @property
    def is_notable(self) -> bool:
        """Whether enough are lost for the operator to be told."""
        return self.lost > _NOTABLE_SHARE * (self.included + self.lost)

    @property
    def is_nearly_total(self) -> bool:
        """Whether the site all but drops out of the analysis."""
        return self.lost > _NEARLY_ALL * (self.included + self.lost)

    def describe(self) -> str:
        """Return who is lost and why, and the cure if that is nearly everyone."""
        persons = counted(self.included + self.lost, "person")
        who = f"{self.lost:,} of" if self.included else "all of"
        text = (
            f"The analysis {self.analysis!r} leaves out {who} this site's {persons}, as their rows "
            f"have no usable value of {listed(map(repr, self.columns), 'or')}."
        )
        if not self.is_nearly_total:
            return text
        return (
            f"{text} The site would still spend its budget on it, and add its noise. Export those "
            "values, or ask the coordinator for an analysis without them."
        )


def loss_in(analysis: Analysis, site: SiteTable) -> Loss:
    """Return whom an analysis includes and loses, by the rule of the site's own answers."""
    values = [variable.values(site.cells_of) for variable in analysis.required]
    of_rows = inclusion(analysis.where, values, site.cells_of, len(site.persons))
    of_persons = np.zeros(len(site.ids))
    np.maximum.at(of_persons, site.persons, of_rows)
    is_lost = of_persons == UNKNOWN

    needed = {name: site.columns[name] for name in sorted(analysis.where.names)}
    for variable, of_the_variable in zip(analysis.required, values, strict=True):
        needed[variable.column] = of_the_variable
    columns = _emptiest(needed, is_lost[site.persons])
    return Loss(analysis.name, int((of_persons == TRUE).sum()), int(is_lost.sum()), columns)


def _emptiest(columns: dict[str, np.ndarray], is_chosen: np.ndarray) -> list[str]:
    """Return the few columns that lack a notable share of the most that any lacks in these rows."""
    lacking = {name: int(np.isnan(values[is_chosen]).sum()) for name, values in columns.items()}
    least = _NOTABLE_SHARE * max(lacking.values(), default=0)
    names = [name for name, count in lacking.items() if count > least]
    return sorted(names, key=lambda name: -lacking[name])[:_COLUMNS_NAMED]
