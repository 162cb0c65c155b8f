"""Reading a site's file, beside pandas."""

import csv
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments.studies.tables import rand
from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu.progress import track

_SIZES = (100_000, 1_000_000)
_TURNS = 5
_FORMS: dict[str, dict[str, Any]] = {
    "plain": {},
    "semicolons, decimal commas": {"sep": ";", "decimal": ","},
    "text in quotes": {"quoting": csv.QUOTE_NONNUMERIC},
    "all numbers differ": {},
}


_OURS = """
from pathlib import Path
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.table import read_site
from flwr_mvu.study.reader.source import FileSettings
import pandas  # Imports count on neither side.
own = {"person": "person", "decimal": options.get("decimal", ".")}
read = lambda: read_site(FileSettings.from_config(Path(path), own), Study.from_config(config))
"""
_PANDAS = """
import pandas
read = lambda: pandas.read_csv(path, **{k: v for k, v in options.items() if k != "quoting"})
"""
_TIMING = """
import time
start = time.process_time()
read()
print(time.process_time() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def _timed(reader: str, path: Path, form: str, config: dict[str, str]) -> tuple[float, int]:
    """Return a reader's seconds of CPU and its peak in megabytes, in a new process, on Linux."""
    variables = f"path = {str(path)!r}\noptions = {_FORMS[form]!r}\nconfig = {config!r}"
    printed = subprocess.check_output([sys.executable, "-c", variables + reader + _TIMING])
    seconds, peak_kilobytes = printed.split()
    return float(seconds), int(peak_kilobytes) // 1000


def _measured(path: Path, form: str) -> Iterator[Row]:
    case = rand()
    config = {f"columns.{name}": text for name, text in case.columns.items()}
    config |= {"label": case.label, "person": "person"}
    rng = np.random.default_rng(0)
    seconds_by_size = {}
    for size in _SIZES:
        table = case.table[list(case.columns)].sample(size, replace=True, random_state=0)
        jittered = table.select_dtypes("number") if form == "all numbers differ" else ["income"]
        for name in jittered:
            table[name] = (table[name] + rng.random(size)).round(4)
        table.insert(0, "person", [f"P{number:08}" for number in range(size)])
        table.to_csv(path, index=False, **_FORMS[form])

        ours = []
        theirs = []
        for _ in range(_TURNS):
            ours.append(_timed(_OURS, path, form, config))
            theirs.append(_timed(_PANDAS, path, form, config))
        seconds, peak = min(ours)
        pandas_seconds, _ = min(theirs)
        seconds_by_size[size] = seconds
        yield {
            "file": form,
            "rows": size,
            "peak_megabytes": peak,
            "times_pandas": round(seconds / pandas_seconds, 2),
            "times_the_first": round(seconds / seconds_by_size[_SIZES[0]], 2),
        }


def compare() -> None:
    """Write reader.csv, for RAND's 15 columns with a person in each row: the best of five."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "site.csv")
        rows = [row for form in track(_FORMS, "Files") for row in _measured(path, form)]
    save_rows(RESULTS / "reader.csv", rows, show=True)
