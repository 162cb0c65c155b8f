"""Reading a site's file, beside pandas."""

import csv
import multiprocessing
import re
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu.progress import track

_SIZES = (100_000, 1_000_000)
_FORMS: dict[str, dict[str, Any]] = {
    "plain": {},
    "semicolons, decimal commas": {"sep": ";", "decimal": ","},
    "text in quotes": {"quoting": csv.QUOTE_NONNUMERIC},
    "all numbers differ": {},
}


def _timed(path: Path, form: str, config: dict[str, str] | None) -> tuple[float, int]:
    """Return the seconds of CPU, and the process's peak in megabytes. It needs Linux."""
    from flwr_mvu.analyses.settings import Study
    from flwr_mvu.analyses.site import read_site
    from flwr_mvu.data.source import Source

    options = {k: v for k, v in _FORMS[form].items() if k != "quoting"}
    if config is None:
        import pandas as pd
    start = time.process_time()
    if config:
        own = {"person": "person", "decimal": options.get("decimal", ".")}
        read_site(Source.from_config(path, own), Study.from_config(config))
    else:
        pd.read_csv(path, **options)
    peak = re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]
    return time.process_time() - start, int(peak) // 1000


def _measured(path: Path, form: str) -> Iterator[Row]:
    from experiments.studies.tables import rand

    case, random, first = rand(), np.random.default_rng(0), 0.0
    config = {f"columns.{name}": text for name, text in case.columns.items()}
    config |= {"label": case.label, "person": "person"}
    for size in _SIZES:
        table = case.table[[*case.columns]].sample(size, replace=True, random_state=0)
        for name in table.select_dtypes("number") if "differ" in form else ["income"]:
            table[name] = (table[name] + random.random(size)).round(4)
        table.insert(0, "person", [f"P{n:08}" for n in range(size)])
        table.to_csv(path, index=False, **_FORMS[form])
        best = []
        for whose in (config, None):
            context = multiprocessing.get_context("spawn")
            with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as new:
                best.append(min(new.submit(_timed, path, form, whose).result() for _ in range(3)))
        (seconds, peak), (theirs, _) = best
        first = first or seconds
        ratios = {"times_pandas": seconds / theirs, "times_the_first": seconds / first}
        yield {"file": form, "rows": size, "peak_megabytes": peak} | {
            name: round(ratio, 2) for name, ratio in ratios.items()
        }


def compare() -> None:
    """Write reader.csv, for RAND's 15 columns with a person in each row."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "site.csv")
        rows = [row for form in track(_FORMS, "Files") for row in _measured(path, form)]
    save_rows(RESULTS / "reader.csv", rows, show=True)
