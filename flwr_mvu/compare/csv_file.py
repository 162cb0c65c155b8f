"""compare.csv, which has a line for each run. docs/formats.md lists its columns."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

from flwr_mvu.compare.rows import Row
from flwr_mvu.files import atomic_write
from flwr_mvu.progress import printable

_FIRST_COLUMNS = ("mechanism", "epsilon", "repeat", "bytes_up", "bytes_down", "seconds")
_LAST_COLUMNS = ("epsilon_spent", "delta", "unit", "adjacency", "accountant", "dropped", "error")
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(rows: Sequence[Row], path: Path) -> None:
    """Write the rows, with the app's metrics between the first columns and the guarantee."""
    lines = _lines(rows)
    own_columns = (*_FIRST_COLUMNS, *_LAST_COLUMNS)
    metrics = dict.fromkeys(name for line in lines for name in line if name not in own_columns)
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, [*_FIRST_COLUMNS, *metrics, *_LAST_COLUMNS])
    writer.writeheader()
    writer.writerows(lines)
    text = buffer.getvalue()
    with atomic_write(path) as file:
        # A spreadsheet needs a byte-order mark for all but ASCII.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def would_lose_results(rows: Sequence[Row], path: Path) -> bool:
    """Return whether the file holds anything but these rows and runs that have failed."""
    if not path.exists():
        return False
    kept = {_filled_cells(line) for line in _lines(rows)}
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            earlier = list(csv.DictReader(file, restkey="more"))
    except (UnicodeError, csv.Error):
        return True
    finished = [line for line in earlier if not line.get("error")]
    return not earlier or any(_filled_cells(line) not in kept for line in finished)


def _filled_cells(line: dict[str, object]) -> frozenset[tuple[str, str]]:
    return frozenset((name, str(cell)) for name, cell in line.items() if cell != "")


def _lines(rows: Sequence[Row]) -> list[dict[str, object]]:
    headings = _metric_headings(rows)
    lines = []
    for row in rows:
        run = row.run
        line: dict[str, object] = {
            "mechanism": _as_text(run.mechanism),
            "epsilon": run.epsilon,
            "repeat": run.repeat,
            "error": _as_text(" ".join(row.error.split())),
        }
        if not row.error:
            line |= {"bytes_up": row.bytes_up, "bytes_down": row.bytes_down}
            line |= {"seconds": row.seconds, "dropped": row.dropped}
            line |= {headings[name]: value for name, value in row.metrics.items()}
        if row.guarantee:
            line["epsilon_spent"] = row.guarantee.spent
            line["delta"] = row.guarantee.delta
            line["unit"] = row.guarantee.unit
            line["adjacency"] = row.guarantee.adjacency
            line["accountant"] = row.guarantee.accountant
        lines.append(line)
    return lines


def _metric_headings(rows: Sequence[Row]) -> dict[str, str]:
    """Return each metric's heading: its name, after "app_" if another column has that name."""
    headings: dict[str, str] = {}
    for name in dict.fromkeys(name for row in rows for name in row.metrics):
        heading = _as_text(name)
        while heading in (*_FIRST_COLUMNS, *_LAST_COLUMNS, *headings.values()):
            heading = f"app_{heading}"
        headings[name] = heading
    return headings


def _as_text(text: str) -> str:
    """Return a cell that a spreadsheet shows as it is, and does not compute."""
    shown = printable(text)
    return f"'{shown}" if shown.lstrip().startswith(_FORMULA_STARTS) else shown
