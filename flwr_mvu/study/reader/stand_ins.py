"""Texts that stand in for a cell whose value cannot be taken from its file.

Each is neither a number, a date nor an id. So the cell is missing, and its finding has the cause.
"""

from flwr_mvu.queries.text_cells import Cell

MERGED = "(merged)"
NOT_COMPUTED = "(a formula)"
NESTED = "(a list)"
IMPOSSIBLE_TIME = "(an impossible time)"
OWN_CALENDAR = "(a period)"

_ERROR = "(error "
_CAUSES = {
    MERGED: "is merged with another, and has no value of its own. Unmerge the cells, and fill each",
    NOT_COMPUTED: (
        "is a formula whose result is not stored. Open the workbook in a spreadsheet program, and "
        "save it again"
    ),
    NESTED: "holds a list or a record. Give each value a column of its own",
    IMPOSSIBLE_TIME: "is a date or a time that no calendar holds. Mend it, or leave it empty",
    OWN_CALENDAR: "counts periods or business days. Export it as a date",
}


def for_error(shown: str) -> str:
    """Return the stand-in for a spreadsheet's error, such as #N/A.

    SPSS exports a missing value as #NULL!, so that one stays a word for missing.
    """
    return shown if shown == "#NULL!" else f"{_ERROR}{shown})"


def cause_of(cell: Cell) -> str:
    """Return the end of the sentence "A cell ...", with the cure, or nothing for no stand-in."""
    if not isinstance(cell, str):
        return ""
    if cell.startswith(_ERROR):
        return "holds a spreadsheet's error. Mend it, or list it as quoted here under missing"
    return _CAUSES.get(cell, "")
