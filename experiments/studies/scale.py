"""A study's time and memory, as one site grows to a million rows."""

import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from experiments.studies.accuracy import run_study
from experiments.studies.tables import rand
from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu.progress import track

_SIZES = (100_000, 1_000_000)


def compare() -> None:
    """Write study_scale.csv. Each row is a person, which costs most. It needs Linux."""
    rows = [{"rows": size, **_in_a_new_process(size)} for size in track(_SIZES, "Sizes")]
    for row in rows:
        row["times_the_first"] = round(row["cpu_seconds"] / rows[0]["cpu_seconds"], 1)
    save_rows(RESULTS / "study_scale.csv", rows, show=True)


def _in_a_new_process(size: int) -> Row:
    case = rand()
    table = case.table.sample(size, replace=True, random_state=0)
    table = table.assign(person=[f"P{number:08}" for number in range(size)], site=1)
    table["income"] += np.random.default_rng(0).random(size).round(2)
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
    ):
        case._replace(table=table).write(Path(folder))
        return process.submit(_measured, Path(folder), case.label, case.columns).result()


def _measured(folder: Path, label: str, columns: dict[str, str]) -> Row:
    start = time.process_time()
    run_study(folder, label, columns)
    [peak_kilobytes] = re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())
    return {
        "cpu_seconds": round(time.process_time() - start, 1),
        "peak_megabytes": int(peak_kilobytes) // 1000,
    }
