"""What an operator is shown of the site's own table. None of it reaches the server.

The reader finds what is wrong with one row. This finds what only the whole table shows, such as
another unit, a code for "unknown", or two spellings of an id.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.reader.detection import detect
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.ids import loosely
from flwr_mvu.study.reader.reader import SITE, heading_of
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.events import undeclared_statuses
from flwr_mvu.study.site.losses import Loss, loss_in
from flwr_mvu.study.site.table import SiteTable
from flwr_mvu.wording import counted

_MANY_OUTSIDE = 0.1
"""If more than this share of a column is outside its bounds, it may have another unit."""
_MIN_HEAP = 5
"""So many equal values at an end of a column may be a code."""
_LIKE_A_CODE = re.compile(r"9{2,}[789]?|-\d+")
_LINES_SHOWN = 5
_SETTINGS_SHOWN = ("format", "encoding", "separator", "header")
_NO_USABLE_ROW = (
    "The file has no usable row, as none has the values that an analysis needs. The site would "
    "spend its budget on noise. Mend the columns, or map their cells with codes."
)
_IN_THE_FILES_ORDER = (
    "A person's first and last values are those in the order of the file. If its rows are not in "
    "the order of time, set order to the heading of their dates."
)
_ALIKE_IDS = (
    "An id looks like another, and they count as two persons. If they are one, epsilon does not "
    'hold for that person. Set ids = "loose" to make them one, or "exact" if they are two.'
)


@dataclass(frozen=True)
class Review:
    """A table's summary, and what may be wrong with it."""

    facts: dict[str, Any]
    notes: list[str]
    """What may well be meant."""
    findings: list[str]
    """What would spoil the study, or its guarantee."""
    obstacles: list[str]
    """Those of the findings with which no run should start."""


def review(site: SiteTable, study: Study) -> Review:
    """Return what the operator should know before the table serves this study."""
    detected, of_the_file = whole_file_findings(site, study)
    losses = [loss_in(analysis, site) for analysis in study.analyses]
    has_usable_rows = _has_values(site) and any(loss.included for loss in losses)
    obstacles = [] if has_usable_rows else [_NO_USABLE_ROW]
    obstacles += site.findings.texts(only_choices=True) + of_the_file.texts(only_choices=True)
    obstacles += undeclared_statuses(site, study)
    findings = [*obstacles, *site.findings.texts(), *of_the_file.texts()]
    findings += _shared_ids(site)
    findings += _long_format(site)
    notes = site.findings.notes() + of_the_file.notes()
    for loss in losses:
        if loss.is_nearly_total:
            findings.append(loss.describe())
        elif loss.is_notable:
            notes.append(loss.describe())

    for column in study.columns:
        if np.isnan(site.columns[column.name]).all():
            notes.append(f"The column {column.name!r} has no value at this site.")
        elif not column.values:
            suspicions = [*_another_unit(site, column), *_codes_for_unknown(site, column)]
            findings += suspicions
            if not suspicions and _is_outside(column, site.columns[column.name]).any():
                notes.append(_describe_outside(site, column))

    has_several_rows = site.rows_in_the_file > len(site.ids)
    needs_an_order = any(column.combine in ("first", "last") for column in study.columns)
    if has_several_rows and needs_an_order and not site.source["order"]:
        notes.append(_IN_THE_FILES_ORDER)
    facts = _facts(site, study, detected, losses)
    return Review(facts, notes, list(dict.fromkeys(findings)), obstacles)


def whole_file_findings(site: SiteTable, study: Study) -> tuple[dict[str, Any], Findings]:
    """Return the settings that the file shows, and the findings that take more than one row."""
    findings = Findings()
    headings = [heading_of(column.name, site.source) for column in study.columns]
    detected = detect(site.source, findings, headings)
    _, first_rows = np.unique(site.persons, return_index=True)
    find_alike_ids(site.ids, site.lines[first_rows], site.source["ids"], findings)
    return detected, findings


def find_alike_ids(ids: Any, lines: Any, setting: str, findings: Findings) -> None:
    """Add a finding for each id that may be another spelling of an earlier one, as 007 is of 7.

    `lines` has the first line of each id, and `setting` is the site's choice for `ids`, if any.
    """
    first_spellings: dict[str, str] = {}
    for spelling, line in zip(ids, lines, strict=True):
        is_canonical = spelling.isdigit() and spelling[0] != "0"  # Most are, and this is quick.
        canonical = spelling if is_canonical else loosely(spelling)
        first = first_spellings.setdefault(canonical, spelling)
        if first != spelling:
            findings.ask("ids", setting, _ALIKE_IDS, int(line), f"{spelling} and {first}")


def describe_settings(settings: dict[str, Any]) -> str:
    """Return a site's settings in words, without the empty ones."""
    return ", ".join(f"{name} {value!r}" for name, value in settings.items() if value)


def _facts(
    site: SiteTable, study: Study, detected: dict[str, Any], losses: list[Loss]
) -> dict[str, Any]:
    reading = {name: detected[name] for name in _SETTINGS_SHOWN if name in detected}
    included = [f"{loss.included:,} in {loss.analysis}" for loss in losses]
    return {
        "read_as": describe_settings(reading | {"decimal": site.source["decimal"]}),
        "persons": len(site.ids),
        "rows": site.rows_in_the_file,
        "persons_in_each_analysis": included,
        "columns": [_summary(column, site.columns[column.name]) for column in study.columns],
    }


def _summary(column: DeclaredColumn, values: np.ndarray) -> dict[str, Any]:
    present = values[~np.isnan(values)]
    if column.values:
        counts = np.bincount(present.astype(int), minlength=len(column.values))
        pairs = zip(column.values, counts, strict=True)
        observed = ", ".join(f"{level}: {count:,}" for level, count in pairs)
    elif len(present):
        low, median, high = np.quantile(present, [0, 0.5, 1], method="nearest")
        observed = f"{low:g} to {high:g}, median {median:g}"
    else:
        observed = "nothing"
    return {
        "column": column.name,
        "the_study": ", ".join(column.values) or f"{column.low:g} to {column.high:g}",
        "this_file": observed,
        "missing": len(values) - len(present),
    }


def _in_lines(site: SiteTable, is_chosen: np.ndarray) -> str:
    """Return words such as "in line 4, 9" for the first few of these rows."""
    lines = site.lines[is_chosen]
    more = " and more" if len(lines) > _LINES_SHOWN else ""
    return f"in line {', '.join(map(str, lines[:_LINES_SHOWN]))}{more}"


def _has_values(site: SiteTable) -> bool:
    """Return whether the file has a value in any of the study's columns."""
    from_the_file = (values for name, values in site.columns.items() if name != SITE)
    return not all(np.isnan(values).all() for values in from_the_file)


def _is_outside(column: DeclaredColumn, values: np.ndarray) -> np.ndarray:
    return (values < column.low) | (values > column.high)


def _describe_outside(site: SiteTable, column: DeclaredColumn) -> str:
    values = site.columns[column.name]
    is_outside = _is_outside(column, values)
    return (
        f"{is_outside.sum():,} of {(~np.isnan(values)).sum():,} values of {column.name!r} are "
        f"outside its bounds, {column.low:g} to {column.high:g}, and count as the nearer one, "
        f"such as {values[is_outside][0]:g} {_in_lines(site, is_outside)}."
    )


def _another_unit(site: SiteTable, column: DeclaredColumn) -> Iterator[str]:
    values = site.columns[column.name]
    if _is_outside(column, values).sum() > _MANY_OUTSIDE * (~np.isnan(values)).sum():
        yield (
            f"{_describe_outside(site, column)} If this site has another unit, convert it with "
            f'units.{column.name} = "x * FACTOR".'
        )


def _codes_for_unknown(site: SiteTable, column: DeclaredColumn) -> Iterator[str]:
    """Look at the lowest value, the highest, and the commonest of those outside the bounds."""
    values = site.columns[column.name]
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    counts_outside = np.where(_is_outside(column, distinct), counts, 0)
    for index in sorted({0, len(distinct) - 1, int(counts_outside.argmax())}):
        value = distinct[index]
        count = counts[index]
        others = np.delete(distinct, index)
        if _may_be_a_code(column, value, count, others, counts_outside.sum()):
            verb = "holds" if count == 1 else "hold"
            yield (
                f"{counted(count, 'cell')} of {column.name!r} {verb} {value:g}, "
                f"{_in_lines(site, values == value)}, where its bounds are {column.low:g} to "
                f'{column.high:g}. If that is a code for "unknown", set missing.{column.name} = '
                f'"{value:g}".'
            )


def _may_be_a_code(
    column: DeclaredColumn, value: float, count: int, others: np.ndarray, all_outside: int
) -> bool:
    """Return whether a value that occurs `count` times may stand for "unknown".

    `others` are the column's other distinct values in order, and `all_outside` counts its cells
    outside the bounds.
    """
    looks_like_a_code = bool(_LIKE_A_CODE.fullmatch(f"{value:.15g}"))
    gap = np.abs(others - value).min(initial=np.inf)
    stands_apart = len(others) > 2 and gap > (others[-1] - others[0]) / 5
    if column.low <= value <= column.high:
        return looks_like_a_code and stands_apart and count >= _MIN_HEAP
    is_most_of_those_outside = count >= _MIN_HEAP and 2 * count > all_outside
    has_the_wrong_sign = value < 0 <= column.low
    return is_most_of_those_outside or (looks_like_a_code and (stands_apart or has_the_wrong_sign))


def _shared_ids(site: SiteTable) -> Iterator[str]:
    """Yield the sign of a placeholder: one id with many times the rows of any other."""
    rows = np.bincount(site.persons, minlength=1)
    busiest = int(rows.argmax())
    second_most = np.sort(rows)[-2] if len(rows) > 1 else 1
    if rows[busiest] > max(10 * second_most, 20):
        yield (
            f"The id {site.ids[busiest]!r:.40} has {rows[busiest]:,} rows, "
            f"{_in_lines(site, site.persons == busiest)}, which together count as one person. If "
            "it stands for an unknown id, give those persons their own."
        )


def _long_format(site: SiteTable) -> Iterator[str]:
    """Yield the sign of a long export: two columns that a person has, but seldom in one row."""
    if len(site.persons) == len(site.ids):
        return
    row_has = np.array([~np.isnan(values) for values in site.columns.values()], np.float32)
    person_has = np.array([np.bincount(site.persons, has) > 0 for has in row_has], np.float32)
    rows_with_both = row_has @ row_has.T
    persons_with_both = person_has @ person_has.T
    surplus = persons_with_both - 2 * rows_with_both
    pair = np.unravel_index(np.argmax(surplus), surplus.shape)
    if surplus[pair] > 0:
        one, other = (list(site.columns)[index] for index in pair)
        yield (
            f"{persons_with_both[pair]:,.0f} persons have both {one!r} and {other!r}, but only "
            f"{rows_with_both[pair]:,.0f} rows do, so the study cannot relate them. Ask the "
            'coordinator to make one row of each person\'s, with combine = "first" in the study.'
        )
