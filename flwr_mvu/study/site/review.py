"""What an operator is shown of the site's own table. None of it reaches the server."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from flwr_mvu.study.queries.design import usable
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.reader.detection import detect
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.ids import loosely
from flwr_mvu.study.reader.reader import SITE, heading_of
from flwr_mvu.study.settings.analysis import Analysis
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.table import SiteTable

_MANY_OUTSIDE, _A_HEAP = 0.1, 5
_LINES_SHOWN = 5


@dataclass(frozen=True)
class Review:
    facts: dict[str, Any]
    notes: list[str]
    """What may well be meant."""
    findings: list[str]
    """What would spoil the study, or its guarantee."""
    obstacles: list[str]
    """Those of the findings with which no run should start."""


def review(site: SiteTable, study: Study) -> Review:
    source = site.source
    detected, own = whole_file_findings(site, study)
    notes = site.findings.notes() + own.notes()
    obstacles = [*_without_usable_rows(site, study)]
    obstacles += [text for each in (site.findings, own) for text in each.texts(only_choices=True)]
    findings = [*obstacles, *site.findings.texts(), *own.texts(), *_shared_ids(site)]
    findings += _spread_over_rows(site)
    for column in study.columns:
        values = site.columns[column.name]
        if np.isnan(values).all():
            notes.append(f"The column {column.name!r} has no value at this site.")
        elif not column.values:
            findings += (suspect := [*_codes_and_units(site, column)])
            notes += () if suspect else _outside(site, column)
    if site.rows_in_the_file > len(site.ids) and not source["order"]:
        by_place = [c.name for c in study.columns if c.combine in ("first", "last")]
        notes += [
            "A person's first and last values are those in the order of the file. If its rows are "
            "not in the order of time, set order to the heading of their dates."
        ] * bool(by_place)
    how = {
        name: detected[name]
        for name in ("format", "encoding", "separator", "header")
        if name in detected
    }
    facts = {"read_as": describe_settings(how | {"decimal": source["decimal"]})}
    table: dict[str, Any] = {"persons": len(site.ids), "rows": site.rows_in_the_file}
    table["persons_in_each_analysis"] = [
        f"{each.name}: {len(np.unique(site.persons[_usable_rows(site, each)])):,}"
        for each in study.analyses
    ]
    columns = [_summary(column, site.columns[column.name]) for column in study.columns]
    return Review(
        facts | table | {"columns": columns}, notes, [*dict.fromkeys(findings)], obstacles
    )


def whole_file_findings(site: SiteTable, study: Study) -> tuple[dict[str, Any], Findings]:
    """Return the settings that the file shows, and the findings that take more than one row."""
    source, findings = site.source, Findings()
    headings = [heading_of(column.name, source) for column in study.columns]
    detected = detect(source, findings, headings)
    first_lines = site.lines[np.unique(site.persons, return_index=True)[1]]
    find_alike_ids(site.ids, first_lines, source["ids"], findings)
    return detected, findings


def describe_settings(settings: dict[str, Any]) -> str:
    return ", ".join(f"{name} {value!r}" for name, value in settings.items() if value)


def _summary(column: DeclaredColumn, values: np.ndarray) -> dict[str, Any]:
    present = values[~np.isnan(values)]
    declared, found = ", ".join(column.values) or f"{column.low:g} to {column.high:g}", "nothing"
    if column.values:
        counts = np.bincount(present.astype(int), minlength=len(column.values))
        found = ", ".join(f"{v}: {n:,}" for v, n in zip(column.values, counts, strict=True))
    elif len(present):
        low, middle, high = np.quantile(present, [0, 0.5, 1], method="nearest")
        found = f"{low:g} to {high:g}, median {middle:g}"
    missing = len(values) - len(present)
    return {"column": column.name, "the_study": declared, "this_file": found, "missing": missing}


def _at(site: SiteTable, chosen: np.ndarray) -> str:
    lines = site.lines[chosen]
    more = " and more" * (len(lines) > _LINES_SHOWN)
    return f"in line {', '.join(map(str, lines[:_LINES_SHOWN]))}{more}"


def _usable_rows(site: SiteTable, analysis: Analysis) -> np.ndarray:
    values = (variable.values(site.cells_of) for variable in analysis.required)
    return usable(analysis.where, values, site.cells_of, len(site.persons)) == 1


def _without_usable_rows(site: SiteTable, study: Study) -> Iterator[str]:
    """A site may lack what one analysis needs. It must have a row for some."""
    is_void = all(np.isnan(each).all() for name, each in site.columns.items() if name != SITE)
    if is_void or not any(_usable_rows(site, each).any() for each in study.analyses):
        yield (
            "The file has no usable row, as none has the values that an analysis needs. The site "
            "would spend its budget on noise. Mend the columns, or map their cells with codes."
        )


def _is_outside(column: DeclaredColumn, values: np.ndarray) -> np.ndarray:
    return (values < column.low) | (values > column.high)


def _outside(site: SiteTable, column: DeclaredColumn) -> Iterator[str]:
    values = site.columns[column.name]
    if (outside := _is_outside(column, values)).any():
        yield (
            f"{outside.sum():,} of {(~np.isnan(values)).sum():,} values of {column.name!r} are "
            f"outside its bounds, {column.low:g} to {column.high:g}, and count as the nearer one, "
            f"such as {values[outside][0]:g} {_at(site, outside)}."
        )


def _codes_and_units(site: SiteTable, column: DeclaredColumn) -> Iterator[str]:
    """Yield the signs of another unit, and of a code for "unknown" that is taken for a value."""
    values = site.columns[column.name]
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    outside = _is_outside(column, distinct)
    if counts[outside].sum() > _MANY_OUTSIDE * counts.sum():
        yield (
            f"{next(_outside(site, column))} If this site has another unit, convert it with "
            f'units.{column.name} = "x * FACTOR".'
        )
    heaps = {int(np.argmax(counts * outside))} if outside.any() else set()
    for place in sorted(heaps | {0, len(distinct) - 1}):
        value, count = distinct[place], counts[place]
        is_like_a_code = re.fullmatch(r"9{2,}[789]?|-\d+", f"{value:.15g}")
        others = np.delete(distinct, place)
        gap = np.abs(others - value).min(initial=np.inf)
        stands_apart = len(others) > 2 and gap > (others[-1] - others[0]) / 5
        is_heap = count >= _A_HEAP and 2 * count > counts[outside].sum()
        if (
            (is_heap or (is_like_a_code and (stands_apart or value < 0 <= column.low)))
            if outside[place]
            else (is_like_a_code and stands_apart and count >= _A_HEAP)
        ):
            yield (
                f"{count:,} value(s) of {column.name!r} are {value:g}, "
                f"{_at(site, values == value)}, where its bounds are {column.low:g} to "
                f"{column.high:g}. If that is a code for "
                f'"unknown", set missing.{column.name} = "{value:g}".'
            )


def find_alike_ids(ids: Any, lines: Any, setting: str, findings: Findings) -> None:
    """`lines` has the first of each id."""
    first: dict[str, str] = {}
    for identity, line in zip(ids, lines, strict=True):
        is_bare = identity.isdigit() and identity[0] != "0"
        if (
            other := first.setdefault(identity if is_bare else loosely(identity), identity)
        ) != identity:
            findings.ask(
                "ids",
                setting,
                "An id looks like another, and they count as two persons. If they are one, epsilon "
                'does not hold for that person. Set ids = "loose" to make them one, or "exact" if '
                "they are two.",
                int(line),
                f"{identity} and {other}",
            )


def _shared_ids(site: SiteTable) -> Iterator[str]:
    counts = np.bincount(site.persons, minlength=1)
    most, second = int(counts.argmax()), np.sort(counts)[-2:][0] if len(counts) > 1 else 1
    if counts[most] > max(10 * second, 20):
        yield (
            f"The id {site.ids[most]!r:.40} has {counts[most]:,} rows, "
            f"{_at(site, site.persons == most)}, which together count as one person. If it stands "
            "for an unknown id, give those persons their own."
        )


def _spread_over_rows(site: SiteTable) -> Iterator[str]:
    """Yield the sign of a long export: two columns that a person has, but seldom in one row."""
    if len(site.persons) == len(site.ids):
        return
    in_rows = np.array([~np.isnan(values) for values in site.columns.values()], np.float32)
    in_persons = np.array([np.bincount(site.persons, row) > 0 for row in in_rows], np.float32)
    together, apart = in_rows @ in_rows.T, in_persons @ in_persons.T
    one, other = np.unravel_index(np.argmax(apart - 2 * together), apart.shape)
    if apart[one, other] > 2 * together[one, other]:
        names = [*site.columns]
        yield (
            f"{apart[one, other]:,.0f} persons have both {names[one]!r} and {names[other]!r}, but "
            f"only {together[one, other]:,.0f} rows do, so the study cannot relate them. Ask the "
            'coordinator to make one row of each person\'s, with combine = "first" in the study.'
        )
