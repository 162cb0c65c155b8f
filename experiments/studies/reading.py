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


def _timed(reader: str, *given: object) -> tuple[float, int]:
    """Return the seconds of CPU in a new process, and its peak in megabytes. It needs Linux."""
    code = f"path, options, config = {given!r}{reader}{_TIMING}"
    seconds, peak = subprocess.check_output([sys.executable, "-c", code]).split()
    return float(seconds), int(peak) // 1000


def _measured(path: Path, form: str) -> Iterator[Row]:
    case, random, first = rand(), np.random.default_rng(0), 0.0
    config = {f"columns.{name}": text for name, text in case.columns.items()}
    config |= {"label": case.label, "person": "person"}
    for size in _SIZES:
        table = case.table[[*case.columns]].sample(size, replace=True, random_state=0)
        for name in table.select_dtypes("number") if "differ" in form else ["income"]:
            table[name] = (table[name] + random.random(size)).round(4)
        table.insert(0, "person", [f"P{n:08}" for n in range(size)])
        table.to_csv(path, index=False, **_FORMS[form])
        given = str(path), _FORMS[form], config
        turns = [[_timed(each, *given) for each in (_OURS, _PANDAS)] for _ in range(5)]
        (seconds, peak), (theirs, _) = map(min, zip(*turns, strict=True))
        first = first or seconds
        ratios = {"times_pandas": seconds / theirs, "times_the_first": seconds / first}
        yield {"file": form, "rows": size, "peak_megabytes": peak} | {
            name: round(ratio, 2) for name, ratio in ratios.items()
        }


def compare() -> None:
    """Write reader.csv, for RAND's 15 columns with a person in each row: the best of five."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "site.csv")
        rows = [row for form in track(_FORMS, "Files") for row in _measured(path, form)]
    save_rows(RESULTS / "reader.csv", rows, show=True)
