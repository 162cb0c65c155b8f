"""How costs grow with the nodes and the rounds: `python -m experiments.benchmarks.growth`.

The small and the large size take turns, so that both meet the same conditions. Each figure is a
mean of CPU time, as a median would leave out the work that is done only now and then.
"""

import argparse
import logging
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from experiments.benchmarks.growth_of_messages import Step, after, among
from experiments.benchmarks.growth_of_rounds import SteppedRun, timing_checkpoints
from experiments.support.results import RESULTS, Row, read_rows, save_rows
from flwr_mvu.progress import track

_NODES = (1000, 10_000)
_ROUNDS = (100, 1000)
_TIMED_MESSAGES = 300
_TIMED_ROUNDS = 160
"""They lie around the round that is named, and span several of a checkpoint's appends."""
_TIMED_LARGE_ROUNDS = 20
_MOST_GROWTH = 1.5


def messages(folder: Path) -> list[Row]:
    """Compare the cost of a message, from the server's call of the grid to its reply."""
    rows = []
    for what, is_shared in [("without a ledger", False), ("with a shared ledger", True)]:
        steps = [among(count, folder / f"{count}.db" if is_shared else None) for count in _NODES]
        rows.append(_row(f"a message {what}", "nodes", _NODES, _means(steps, _TIMED_MESSAGES)))
    for grows in ("rounds", "runs"):
        steps = []
        for count in _ROUNDS:
            ledger = folder / f"{count}-{grows}.db"
            earlier = count - _TIMED_ROUNDS // 2
            steps.append(after(earlier, ledger, each_in_a_new_run=grows == "runs"))
        seconds = _means(steps, _TIMED_ROUNDS)
        rows.append(_row("a message to a node with a limit", grows, _ROUNDS, seconds))
    return rows


def checkpoints(folder: Path) -> list[Row]:
    """Compare the cost of a round's checkpoints, and of all the server's work, for each report."""
    rows = []
    with timing_checkpoints():
        runs = [SteppedRun(known, 100, _TIMED_ROUNDS, folder / f"a{known}") for known in _NODES]
        rows += _rows_of_runs("100 report", "nodes", _NODES, runs, _TIMED_ROUNDS)

        timed = _TIMED_LARGE_ROUNDS
        runs = [SteppedRun(known, known // 10, timed, folder / f"b{known}") for known in _NODES]
        rows += _rows_of_runs("a tenth report", "nodes", _NODES, runs, timed)

        runs = []
        for count in _ROUNDS:
            earlier = count - _TIMED_ROUNDS // 2
            run = SteppedRun(100, 10, earlier + _TIMED_ROUNDS, folder / f"c{count}")
            for _ in range(earlier):
                run.step()
            runs.append(run)
        rows += _rows_of_runs("10 of 100 report", "rounds", _ROUNDS, runs, _TIMED_ROUNDS)
    return rows


def _means(steps: list[Step], turns: int) -> np.ndarray:
    return np.array([[step() for step in steps] for _ in range(turns)]).mean(axis=0)


def _rows_of_runs(
    who: str, grows: str, sizes: tuple[int, int], runs: list[SteppedRun], turns: int
) -> list[Row]:
    seconds = np.array([[run.step() for run in runs] for _ in range(turns)]).mean(axis=0)
    for run in runs:
        run.finish()
    return [
        _row(f"checkpoints for each report, {who}", grows, sizes, seconds[:, 0]),
        _row(f"the whole server for each report, {who}", grows, sizes, seconds[:, 1]),
    ]


def _row(what: str, grows: str, sizes: tuple[int, int], seconds: np.ndarray) -> Row:
    small, large = map(float, seconds)
    return {
        "what": what,
        "grows": grows,
        "small": sizes[0],
        "large": sizes[1],
        "small_ms": round(1e3 * small, 3),
        "large_ms": round(1e3 * large, 3),
        "ratio": round(large / small, 2),
        "target": f"<= {_MOST_GROWTH}",
    }


PARTS: dict[str, Callable[[Path], list[Row]]] = {"messages": messages, "checkpoints": checkpoints}


def main() -> None:
    """Run the chosen parts, and replace their rows in growth.csv."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    chosen = parser.parse_args().only
    logging.getLogger("flwr").setLevel(logging.ERROR)
    path = RESULTS / "growth.csv"
    rows = [row for row in read_rows(path) if row["part"] not in chosen] if path.exists() else []
    for name in track(chosen, "Measuring"):
        with tempfile.TemporaryDirectory() as folder:
            rows += [{"part": name} | row for row in PARTS[name](Path(folder))]
    rows.sort(key=lambda row: list(PARTS).index(row["part"]))
    save_rows(path, rows, show=True)


if __name__ == "__main__":
    main()
