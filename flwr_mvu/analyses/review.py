"""What `check` tells an operator about a site's table, beside its bad cells."""

from collections.abc import Iterator

import numpy as np

from flwr_mvu.analyses.settings import Study
from flwr_mvu.analyses.site import Site

_MANY_OUTSIDE = 0.1


def findings(site: Site, study: Study) -> Iterator[str]:
    """Yield what would spoil the study, or its guarantee."""
    yield from site.faults.texts()
    for column in study.columns:
        if not column.values:
            values = site.columns[column.name]
            present = np.count_nonzero(~np.isnan(values))
            outside = np.count_nonzero((values < column.low) | (values > column.high))
            if outside > _MANY_OUTSIDE * present:
                yield (
                    f"{outside:,} of {present:,} values of {column.name!r} are outside its bounds, "
                    f"{column.low:g} to {column.high:g}, and count as the nearer one. Check the "
                    "unit, and empty the cells that hold a code for 'unknown'."
                )
    spellings: dict[str, str] = {}
    alike = [
        (other, identity)
        for identity in site.ids
        if (other := spellings.setdefault(_loosely(identity), identity)) != identity
    ]
    if alike:
        yield (
            f"{len(alike):,} id(s) look like another, as {alike[0][1]!r} and {alike[0][0]!r} do. "
            "They count as two persons. If they are one, epsilon does not hold for that person: "
            "write each id in one way."
        )


def notes(site: Site) -> Iterator[str]:
    """Yield what may well be meant."""
    for name, values in site.columns.items():
        if np.isnan(values).all():
            yield f"The column {name!r} has no value at this site."


def _loosely(identity: str) -> str:
    return identity.casefold().removesuffix(".0").lstrip("0")
