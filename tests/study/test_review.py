"""What the operator is told of a site's file, and what the server is not."""

import ast
import csv
import io
import random
import subprocess
import sys
import tomllib
from collections import Counter

import numpy as np
import pytest

from flwr_mvu.deploy import bundles
from flwr_mvu.study.analyses import model
from flwr_mvu.study.reader import table
from flwr_mvu.study.report import results
from flwr_mvu.study.report.script import predict_script
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.review import review
from tests.deploy.helpers import STUDY
from tests.study.reader import exports
from tests.study.sites import COLUMNS, Federation, config, read, visits, write


def reviewed(folder, rows, **options):
    study, site = read(write(folder / "a.csv", rows), **options)
    return review(site, study)


def test_a_sound_file_has_a_summary_and_no_finding(tmp_path):
    found = reviewed(tmp_path, rows := visits(0, 300))
    assert (found.findings, found.facts["persons"], found.facts["rows"]) == ([], 300, len(rows))
    ages, counts = sorted(float(row[1]) for row in rows), Counter(row[3] for row in rows)
    age, *_, ill = found.facts["columns"]
    assert age["this_file"].startswith(f"{ages[0]:g} to {ages[-1]:g}")
    assert (age["the_study"], ill["this_file"]) == (
        "0 to 100",
        f"no: {counts['no']}, yes: {counts['yes']}",
    )


def test_a_large_file_is_reviewed_and_split_like_a_small_one(tmp_path, monkeypatch):
    rows, found = [*visits(0, 300), *[["7", 30, "a", "no", 5]] * 99, ["007", 40, "b", "no", 5]], []
    for many in (0, 10**9):
        monkeypatch.setattr(table, "_MANY_LINES", many)
        study, site = read(write(tmp_path / f"{many}.csv", rows))
        found.append((review(site, study).findings, [*site.ids], site.held_out.tolist()))
        assert isinstance(site.ids, list) == bool(many)
    assert found[0] == found[1]
    assert all(text in " ".join(found[0][0]) for text in ("007 and 7", "The id '7' has 99 rows"))


@pytest.mark.parametrize(
    ("extra", "named", "is_obstacle"),
    [
        ([[f"q{n}", 999, "a", "no", 5] for n in range(3)], 'missing.age = "999"', False),
        ([[f"q{n}", 99, "a", "no", 5] for n in range(9)], 'missing.age = "99"', False),
        ([["q1", -9, "a", "no", 5]], 'missing.age = "-9"', False),
        ([[f"q{n}", 300 + n, "a", "no", 5] for n in range(99)], "units.age", False),
        ([["0", 50, "a", "no", 5]] * 40, "stands for an unknown id", False),
        ([["12", 50, "a", "no", 5], ["12.00", 50, "a", "no", 5]], "12.00 and 12", True),
        ([["007", 50, "a", "no", 5], ["'007", 50, "a", "no", 5]], 'ids = "loose"', True),
        ([["q1", 50, "a", "no", "1,250"]], "Set decimal", True),
    ],
)
def test_what_looks_wrong_is_found_with_its_line(extra, named, is_obstacle, tmp_path):
    found = reviewed(tmp_path, (rows := visits(0, 300)) + extra)
    [text] = [text for text in found.findings if named in text]
    assert f"in line {len(rows) + 2}" in text or f"in line {len(rows) + 3}" in text
    assert found.obstacles == [text] * is_obstacle


def test_a_long_export_is_found_and_cured(tmp_path):
    rows = [[f"p{n}", *cells] for n in range(50) for cells in ([n, "a", "", 1], ["", "", "no", ""])]
    assert 'combine = "first"' in reviewed(tmp_path, rows).findings[0]
    cured = reviewed(tmp_path, rows, declared={"combine.ill": "any"})
    assert (cured.findings, cured.facts["rows"], cured.facts["columns"][0]["missing"]) == (
        [],
        100,
        0,
    )


def test_labels_that_cannot_be_read_are_an_obstacle(tmp_path):
    found = reviewed(tmp_path, visits(0, 5), columns=COLUMNS | {"ill": "well, sick"})
    assert "no usable row" in found.obstacles[0]


@pytest.mark.parametrize(
    ("setting", "cure"),
    [
        ({"where": "age > 50"}, "unknown setting 'where'"),
        ({"lable": "ill"}, "Did you mean 'label'"),
        ({"epsilon": 2}, "Did you mean 'mvu-epsilon'"),
        ({"column.bmi": "10 to 60"}, "Did you mean 'columns.bmi'"),
        ({"bmi": "10 to 60"}, "If it is a column"),
        ({"encoding": "cp1251"}, "its own node config"),
        ({"missing.agee": "999"}, "nearest is 'age'"),
        ({"missing.ward": "A"}, "a category and a code"),
        ({"combine.ward": "any"}, "two categories"),
        ({"columns.age" + " " * 2**21 + "x": "0 to 1"}, "at most 256 characters"),
    ],
    ids=range(10),
)
def test_an_unknown_or_wrong_setting_is_refused(setting, cure):
    with pytest.raises(ValueError, match=cure) as refusal:
        Study.from_config(config() | setting)
    assert len(str(refusal.value)) < 300


@pytest.mark.parametrize("table", ["project", "tool.flwr.app", "tool.flwr.app.components"])
def test_a_column_under_another_table_is_refused(table):
    text = (STUDY / "pyproject.toml").read_text()
    project = tomllib.loads(text.replace(f"[{table}]\n", f'[{table}]\nbmi = "10 to 60"\n'))
    with pytest.raises(ValueError, match="bmi = '10 to 60' stands outside"):
        bundles.run_config(project, {})


def test_the_script_has_each_name_once():
    names = Counter()
    for node in ast.parse(predict_script()).body:
        targets = [getattr(node, "target", node), *getattr(node, "targets", [])]
        parts = [part for each in targets for part in getattr(each, "elts", [each])]
        names.update(getattr(part, "name", None) or getattr(part, "id", None) for part in parts)
    assert "read_rows" in names
    assert [name for name, count in names.items() if name and count > 1] == []


def test_the_script_reads_a_file_as_the_study_does(tmp_path, monkeypatch):
    kept, write_results, rng = [], results.write_results, random.Random(0)
    monkeypatch.setattr(
        results, "write_results", lambda *a: kept.append(a[-1]) or write_results(*a)
    )
    declared = {"missing.age": "0.5", "combine.cost": "mean"}
    federation = Federation(tmp_path, sites=1, columns=exports.DECLARED)
    federation.config |= declared
    persons = [row[:5] for row in exports.persons(rng, 2000)]
    write(federation.files[0], persons, exports.HEADINGS[:5])
    federation.run()
    (settings := tmp_path / "own.toml").write_text(
        '[config]\nmultiline = true\n[config.units]\ncost = "x * 50"'
    )
    rows = [*exports.persons(rng), ["p0\x1b[2J", 0.5, 1.0, None, None, None, ""]]
    paths = [exports.Dialect(rng).write(tmp_path / f"{n}.csv", rows) for n in range(6)]
    own = {"units.cost": "x * 50", "multiline": True}
    for path in [*paths, exports.write_typed(tmp_path, "sav", rows)]:
        command = [sys.executable, "-I", federation.output / "predict.py", path, settings]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        study, site = read(path, "ill", exports.DECLARED, declared, **own)
        arrays, places = kept[0].descent.result(kept[0].arrays), np.arange(len(site.persons))
        printed = [row[2:] for row in csv.reader(io.StringIO(done.stdout))][1:]
        wanted = model.predictions(study.prediction, arrays, site, places)
        assert np.array(printed, float) == pytest.approx(wanted, rel=1e-4, abs=1e-9)
        assert "\x1b" not in done.stdout + done.stderr
