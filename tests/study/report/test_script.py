"""The predict.py that a study writes, beside the sites' own predictions."""

import csv
import io
import random
import subprocess
import sys

import numpy as np
import pytest

from flwr_mvu.study.report import results
from flwr_mvu.study.site.prediction import predictions
from tests.study.reader import exports
from tests.study.sites import Federation, read, write


def test_the_script_reads_a_file_as_the_study_does(tmp_path, monkeypatch):
    kept = []
    write_results = results.write_results
    rng = random.Random(0)
    monkeypatch.setattr(
        results, "write_results", lambda *a: kept.append(a[-1]) or write_results(*a)
    )
    declared = {"missing.age": "0.5", "combine.cost": "mean"}
    federation = Federation(tmp_path, sites=1, columns=exports.DECLARED)
    federation.config |= declared
    persons = [row[:5] for row in exports.persons(rng, 2000)]
    write(federation.files[0], persons, exports.HEADINGS[:5])
    federation.run()
    settings = tmp_path / "own.toml"
    settings.write_text('[config]\nmultiline = true\n[config.units]\ncost = "x * 50"')
    rows = [*exports.persons(rng), ["p0\x1b[2J", 0.5, 1.0, None, None, None, ""]]
    paths = [exports.Dialect(rng).write(tmp_path / f"{n}.csv", rows) for n in range(6)]
    own = {"units.cost": "x * 50", "multiline": True}
    for path in [*paths, exports.write_typed(tmp_path, "sav", rows)]:
        command = [sys.executable, federation.output / "predict.py", path, settings]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        study, site = read(path, "ill", exports.DECLARED, declared, **own)
        arrays = kept[0].descent.result(kept[0].arrays)
        places = np.arange(len(site.persons))
        printed = [row[2:] for row in csv.reader(io.StringIO(done.stdout))][1:]
        wanted = predictions(study.prediction, arrays, site, places)
        assert np.array(printed, float) == pytest.approx(wanted, rel=1e-4, abs=1e-9)
        assert "\x1b" not in done.stdout + done.stderr
