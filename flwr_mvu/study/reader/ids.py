"""Whose row it is. A row's own id decides that."""

import re
from array import array
from collections.abc import Collection, Sequence
from itertools import chain

from flwr_mvu.queries.text_cells import UNREADABLE, Cell, is_missing, key, text_of
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.rows import LOST_ROW, Vectorised

TOTALS = {"total", "totals", "subtotal", "grand total", "sub total"}
SUMMARIES = TOTALS | set(
    """
    average avg median stdev std sd variance minimum maximum overall summary all
    gesamt summe gesamtsumme zwischensumme insgesamt gesamtergebnis durchschnitt mittelwert
    somme moyenne totaux totale totali totales promedio média totaal gemiddelde totalt
    yhteensä razem średnia celkem összesen toplam итого всего среднее 合計 合计 总计 平均 합계 평균
    """.split()  # noqa: SIM905
)
ALSO_NAMES = {"sum", "suma", "summa", "soma", "mean", "media", "min", "max", "count", "n"}
_USUAL = re.compile("[A-Za-z_/-]*[0-9][A-Za-z0-9_/-]*")
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)
_LAST_EXACT = 1e15


def is_usual(identity: str) -> bool:
    return bool(_USUAL.fullmatch(identity))


def loosely(identity: str) -> str:
    """Return what two spellings of one id share, such as 007, '7 and 7.00."""
    unquoted = identity.casefold().lstrip("'`\"").rstrip("'\"")
    bare = re.sub(r"\s|[.,]0+$", "", unquoted)
    return (bare.replace(",", "") if re.fullmatch(r"[\d,]+", bare) else bare).lstrip("0") or "0"


def are_usual(cells: Sequence[Cell]) -> bool:
    """Tell whether each cell is an id as it stands."""
    if isinstance(cells, Vectorised):
        return cells.all_match(_USUAL.pattern)
    return {*map(type, cells)} == {str} and all(map(_USUAL.fullmatch, cells))  # type: ignore[arg-type]


def numbered(parts: Sequence[Sequence[str]]) -> tuple[array, Sequence[str]]:
    """Return each id's place among the distinct ones, and those in the order of the file."""
    if faster := next((each for each in parts if isinstance(each, Vectorised)), None):
        return faster.numbered(parts)
    known: dict[str, int] = {}
    return array("q", [known.setdefault(each, len(known)) for each in chain(*parts)]), [*known]


def read_ids(
    cells: Sequence[Cell], lines: Sequence[int], headings: Collection[str], findings: Findings
) -> list[str]:
    """Return each row's id. A row that is no person's gets an empty one, and a finding."""
    ids = [*map(text_of, cells)]
    for place, (cell, identity) in enumerate(zip(cells, ids, strict=True)):
        if fault := _fault(cell, identity, headings):
            findings.add(fault, lines[place], identity)
            ids[place] = ""
    return ids


def _fault(cell: Cell, identity: str, headings: Collection[str]) -> str:
    if _ROUNDED.fullmatch(identity) or (isinstance(cell, float) and abs(cell) >= _LAST_EXACT):
        return "An id was rounded by a spreadsheet, so its row is left out. Export the ids as text."
    if is_usual(identity):
        return ""
    if identity == UNREADABLE:
        return LOST_ROW
    if is_missing(identity) or " at 0x" in identity:
        return "A row holds no id, and is left out. Give each row its person's id."
    first, *rest = re.split(r"[\s:(.]+", identity.casefold().rstrip(":."))
    if first in SUMMARIES | {"sum", "mean", "grand"} or (first in ALSO_NAMES and not rest):
        return (
            "A row is headed like a total or an average, and is left out. Remove it, or give that "
            "person another id."
        )
    if key(identity) in headings:
        return (
            "A row looks like the header of another table. It is left out, and the rows below it "
            "are read by the first header. Keep one table in the file."
        )
    return ""
