"""Whose row it is. The row's own id decides that, and whether it is anybody's at all."""

import re
from collections.abc import Collection, Sequence

from flwr_mvu.queries.text_cells import UNREADABLE, Cell, is_missing, key, text_of
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.rows import LOST_ROW
from flwr_mvu.study.reader.stand_ins import cause_of

SUMMARIES_OR_NAMES = {"suma", "summa", "soma", "media", "min", "max", "count", "n"}
"""Words that head a summary only where they stand alone, as they also begin names."""
_FIRST_WORDS_OF_SUMMARIES = set(
    """
    total totals subtotal grand sum mean
    average avg median stdev std sd variance minimum maximum overall summary all
    gesamt summe gesamtsumme zwischensumme insgesamt gesamtergebnis durchschnitt mittelwert
    somme moyenne totaux totale totali totales promedio média totaal gemiddelde totalt
    yhteensä razem średnia celkem összesen toplam итого всего среднее 合計 合计 总计 平均 합계 평균
    """.split()  # noqa: SIM905
)
_LAST_WORDS_OF_SUMMARIES = {"total", "totals", "subtotal", "sum", "mean", "average"}
"""A spreadsheet heads a group's subtotal as in "North Total"."""
_USUAL = re.compile("[A-Za-z_/-]*[0-9][A-Za-z0-9_/-]*")
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)
_FIRST_ROUNDED_NUMBER = 1e15
_DECORATION = " :.*=_-"
_IN_A_PYTHON_REPR = " at 0x"


def is_usual(identity: str) -> bool:
    """Return whether an id is of plain letters and digits, with at least one digit."""
    return bool(_USUAL.fullmatch(identity))


def are_usual(cells: Sequence[Cell]) -> bool:
    """Return whether each cell is a usual id as it stands."""
    are_texts = set(map(type, cells)) == {str}
    return are_texts and all(map(_USUAL.fullmatch, cells))  # type: ignore[arg-type]


def loosely(identity: str) -> str:
    """Return what two spellings of one id share.

    Examples
    --------
    >>> {loosely(identity) for identity in ("007", "'7", "7.00")}
    {'7'}
    """
    unquoted = identity.casefold().lstrip("'`\"").rstrip("'\"")
    bare = re.sub(r"\s|[.,]0+$", "", unquoted)
    if re.fullmatch(r"[\d,]+", bare):
        bare = bare.replace(",", "")
    return bare.lstrip("0") or "0"


def is_summary(label: str) -> bool:
    """Return whether a row with this id or label is headed like a total or an average."""
    if is_usual(label):
        return False
    words = re.split(r"[\s:(.]+", label.casefold().strip(_DECORATION))
    if words[0] in _FIRST_WORDS_OF_SUMMARIES or words[-1] in _LAST_WORDS_OF_SUMMARIES:
        return True
    return len(words) == 1 and words[0] in SUMMARIES_OR_NAMES


def read_ids(
    cells: Sequence[Cell], lines: Sequence[int], keys: Collection[str], findings: Findings
) -> list[str]:
    """Return each row's id. A row that is no person's gets an empty one, and a finding.

    `keys` are those of the table's headings.
    """
    ids = []
    for cell, line in zip(cells, lines, strict=True):
        identity = text_of(cell)
        fault = _fault_of(cell, identity, keys)
        if fault:
            findings.add(fault, line, identity)
        ids.append("" if fault else identity)
    return ids


def _fault_of(cell: Cell, identity: str, keys: Collection[str]) -> str:
    """Return why an id is no person's, or nothing if it is one."""
    is_too_long = isinstance(cell, float) and abs(cell) >= _FIRST_ROUNDED_NUMBER
    if is_too_long or _ROUNDED.fullmatch(identity):
        return "An id was rounded by a spreadsheet, so its row is left out. Export the ids as text."
    if is_usual(identity):
        return ""
    if identity == UNREADABLE:
        return LOST_ROW
    cause, _, _cure_of_a_value = cause_of(cell).partition(". ")
    if cause:
        return f"A row is left out, as its id {cause}. Give each row its person's id."
    if is_missing(identity) or _IN_A_PYTHON_REPR in identity:
        return "A row holds no id, and is left out. Give each row its person's id."
    if is_summary(identity):
        return (
            "A row is headed like a total or an average, and is left out. Remove it, or give that "
            "person another id."
        )
    if key(identity) in keys:
        return (
            "A row looks like the header of another table. It is left out, and the rows below it "
            "are read by the first header. Keep one table in the file."
        )
    return ""
