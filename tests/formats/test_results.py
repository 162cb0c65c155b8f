"""The results that a study of 0.3.0 wrote, with its own predictions for some rows."""

import csv
import io
import json
import subprocess
import sys

import pytest

from flwr_mvu.study.report.predictor import Model
from tests.formats.archives import unpacked
from tests.study.sites import Federation


@pytest.fixture(params=["label", "analyses"])
def stored(request, tmp_path):
    return unpacked("0.3.0-results", request.param, tmp_path / "stored")


def test_its_model_predicts_the_same_by_its_own_script_and_by_todays(stored):
    predicted = (stored / "predicted.txt").read_text()
    command = [sys.executable, stored / "predict.py", stored / "rows.txt"]
    assert subprocess.check_output(command, text=True) == predicted

    model = Model(stored / "model.json")
    rows = csv.DictReader(io.StringIO((stored / "rows.txt").read_text()))
    _, *lines = csv.reader(io.StringIO(predicted))
    for row, (_, _, *chances) in zip(rows, lines, strict=True):
        assert [*model.predict(row).values()] == pytest.approx([*map(float, chances)], rel=1e-5)


def test_a_new_run_keeps_its_files_whole_and_has_every_key_of_its_metrics(stored, tmp_path):
    earlier = json.loads((stored / "metrics.json").read_text())
    names = ["metrics.json", "model.json", "predict.py", "report.html"]
    names += [f"{name}.csv" for name in earlier["analyses"]]
    contents = {name: (stored / name).read_bytes() for name in names}
    sites = Federation(tmp_path, output=str(stored), mvu_rounds=2)
    sites.config |= json.loads((stored / "settings.json").read_text())
    metrics = sites.run()

    [kept] = stored.glob("earlier-*")
    assert {path.name: path.read_bytes() for path in kept.iterdir()} == contents
    assert earlier.keys() <= metrics.keys()
    for name, analysis in earlier["analyses"].items():
        today = metrics["analyses"][name]
        assert analysis.keys() <= today.keys()
        assert {row["term"] for row in analysis["rows"]} <= {row["term"] for row in today["rows"]}
