"""The migration of the questions that checkpoints hold in versions 1 and 3 of the encoding.

Nothing writes these versions. A sum that was cut short is asked again in its stored words, since
the nodes' receipts and masks rest on them, so a node reads them as well as the server.
"""

from typing import Any

_Fields = dict[str, Any]
_FIELDS_OF_A_COLUMN = {
    "Number": ("low", "high", "bins"),
    "Category": ("values",),
    "Vector": ("size", "norm"),
}


def migrated(version: object, body: Any) -> tuple[str, _Fields]:
    """Return the kind and the fields of a question. Those of a damaged one raise, or are wrong."""
    if version == 3:
        return "OutputsScoring", _outputs_scoring(*body)
    if version != 1:
        raise ValueError("It is of a later version. Upgrade flwr-mvu.")
    begins_with_a_named_column = bool(body[0]) and isinstance(body[0][0], str)
    if begins_with_a_named_column:
        return "Columns", {"columns": {name: _column(kind, row) for name, kind, *row in body}}
    return "Scoring", _scoring(*body)


def _scoring(target: Any, metrics: Any, classes: Any, edges: Any) -> _Fields:
    measures = {
        "target": _target(target) if target else None,
        "metrics": {name: _column("Number", bounds) for name, bounds in metrics.items()},
    }
    return {"measures": measures, "classes": classes, "edges": edges}


def _outputs_scoring(targets: Any, metrics: Any, edges_of_each: Any) -> _Fields:
    return _scoring(target=None, metrics=metrics, classes=[], edges=[]) | {
        "outputs": {name: _target(row) for name, row in targets},
        "edges_of_each": edges_of_each,
    }


def _target(row: Any) -> _Fields:
    return _column("Category" if len(row) == 1 else "Number", row)


def _column(kind: str, row: Any) -> _Fields:
    return dict(zip(_FIELDS_OF_A_COLUMN[kind], row, strict=True))
