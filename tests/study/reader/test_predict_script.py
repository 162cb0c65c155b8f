"""The predict.py that a study leaves, used as the docs show."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from flwr_mvu.study.report.predictor import Model
from flwr_mvu.study.report.script import predict_script

FORMATS = Path(__file__).parents[2] / "formats"


def python(folder, *arguments):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_the_script_applies_a_stored_model_to_a_file_and_to_a_row(version, tmp_path):
    (tmp_path / "predict.py").write_bytes(predict_script())
    model = Model(shutil.copy(FORMATS / version / "model.json", tmp_path))
    row = {
        column["name"]: next(iter(column.get("effects", ["40"])))
        for column in model.saved["columns"]
    }
    prediction = model.predict(row)

    code = f"from predict import Model; print(Model('model.json').predict({row!r}))"
    assert python(tmp_path, "-c", code).stdout.strip() == str(prediction)

    headings = ";".join(row).replace("age", "months")
    cells = ";".join((row | {"age": "480,0"}).values())
    (tmp_path / "rows.csv").write_text(f"{headings}\n{cells}\n")
    settings = '[config]\nheadings.age = "months"\nunits.age = "x / 12"\n'
    (tmp_path / "node.toml").write_text(settings)
    [_, printed] = csv.reader(
        python(tmp_path, "predict.py", "rows.csv", "node.toml").stdout.splitlines()
    )
    wanted = list(prediction.values()) if model.classes else [prediction]
    assert [float(cell) for cell in printed] == pytest.approx([2, *wanted], rel=1e-5)

    failed = python(tmp_path, "predict.py", "rows.csv")
    assert (failed.returncode, failed.stdout) == (1, "")
    assert "'age'" in failed.stderr


def test_a_model_of_a_later_version_is_refused(tmp_path):
    saved = json.loads((FORMATS / "v2/model.json").read_text())
    (path := tmp_path / "model.json").write_text(json.dumps(saved | {"version": 3}))
    with pytest.raises(ValueError, match="version 1 or 2"):
        Model(path)
