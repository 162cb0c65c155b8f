"""The study app on nodes with limits. Bounds on noisy figures are over five deviations away."""

import csv
import io
import logging
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Error, Message

from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.accounting.spend import total_cost
from flwr_mvu.check.node_side import DryRun
from flwr_mvu.study.report import results
from flwr_mvu.study.report.predictor import Model
from flwr_mvu.study.site.prediction import predictions
from tests.flower.fakes import context, request
from tests.study.sites import COLUMNS, FILES, Federation, client, read, visits, write


def spent(ledger):
    return total_cost(read_ledger(ledger)[""].values()).epsilon(1e-5, "tight")


@pytest.mark.parametrize(
    ("label", "kind", "measure", "least"),
    [
        ("ill", "logistic", "auc", 0.78),
        ("ward", "multi-class", "accuracy", 0.6),
        ("cost", "linear", "r2", 0.5),
    ],
)
def test_each_kind_learns_and_its_script_predicts_the_same(
    label, kind, measure, least, tmp_path, monkeypatch, caplog
):
    kept = []
    write_results = results.write_results
    monkeypatch.setattr(
        results, "write_results", lambda *a: (kept.append(a[-1]), write_results(*a))[1]
    )
    federation = Federation(tmp_path, persons=3000, label=label)
    with caplog.at_level(logging.INFO, "flwr"):
        metrics = federation.run()
    assert "Received 1 results" not in caplog.text
    assert (metrics["model"], metrics["unit"], metrics["cautions"]) == (kind, "person", [])
    assert metrics[measure] > least
    assert metrics["persons"][0] == pytest.approx(6000, abs=150)
    assert metrics["cohort"]["age"]["mean"][0] == pytest.approx(50, abs=2)
    ward = metrics["cohort"]["ward"]
    counts = [count for count, _, _ in (*ward["counts"].values(), ward["missing"])]
    assert sum(counts) == round(metrics["persons"][0])
    assert all(
        7.9 < spent(ledger) <= metrics["epsilon"] + 1e-9 <= 8 for ledger in federation.ledgers
    )
    assert sorted(path.name for path in federation.output.iterdir()) == sorted(FILES)

    rows = [*visits(5, 10), ["=1+1", "old", "b", "NA", "1e9"], ["x", "<20", "C", "TRUE", ""]]
    new = write(tmp_path / "new.csv", rows)
    command = [sys.executable, federation.output / "predict.py", new]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    printed = list(csv.reader(io.StringIO(done.stdout)))[1:]
    study, site = read(new, label)
    expected = predictions(
        study.prediction, kept[0].descent.result(kept[0].arrays), site, np.arange(len(rows))
    ).clip(0, 400)
    assert np.array([row[2:] for row in printed], float) == pytest.approx(
        expected, rel=1e-4, abs=1e-9
    )
    assert (printed[-2][1], "'old' in line" in done.stderr) == ("'=1+1", True)


def test_a_secure_sum_with_pinned_keys(tmp_path):
    metrics = Federation(tmp_path, sites=3, mvu_secure_sum=True).pin_keys().run()
    assert (metrics["colluders"], metrics["auc"] > 0.75) == (1, True)
    assert metrics["epsilon"] <= 8 < metrics["local_epsilon"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"data": "/secret/absent.csv"}, "cannot read its file"),
        ({"data": None}, "names no file"),
        ({"person": None}, "names its own column of ids"),
        ({"mvu-epsilon": 2.0}, "this node allows"),
        ({"decimal": ";"}, "decimal"),
        ({"ids": None}, "flwr-mvu check.* It lacks ids"),
        ({"encoding": "hex"}, "cannot read its file"),
        ({"data": "other.csv"}, "no column 'cost'"),
    ],
)
def test_nothing_is_spent_unless_every_site_is_ready(change, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "other.csv", [], ["id", "age", "ward", "ill", "secret"])
    federation = Federation(tmp_path, persons=5)
    federation.nodes[1] = {k: v for k, v in (federation.nodes[1] | change).items() if v is not None}
    with pytest.raises(RuntimeError, match=cause) as raised:
        federation.run()
    assert "secret" not in str(raised.value)
    assert not any(map(Path.exists, federation.ledgers))


@pytest.mark.parametrize(
    "lie",
    [
        {"mvu-unit": "example"},
        {"mvu-batches": 5},
        {"mvu-sample-rate": 0.1},
        {"mvu-mechanism": "gaussian"},
    ],
)
def test_a_node_refuses_terms_that_the_study_does_not_keep(lie, tmp_path):
    federation = Federation(tmp_path, persons=5)
    node = context(run_config=federation.config | lie, **federation.nodes[0])
    reply = client(request(), node)
    assert f"A study needs {min(lie)}" in reply.error.reason


def test_a_server_that_lies_moves_no_sum_by_more_than_one_person(tmp_path, monkeypatch):
    """It names a column of visit numbers as the person's id, and a folder of its own choice."""
    requests = []
    federation = Federation(tmp_path, sites=1)
    federation.run(lambda message, node: (requests.append(message), client(message, node))[1])
    rows = [[*row, n] for n, row in enumerate(visits(0, 50))]
    heavy = [[name, 100, "a", "no", 0, f"v{name}{n}"] for name in "ABCDEFGH" for n in range(30)]
    lies = federation.config | {"person": "visit", "data": str(tmp_path)}

    def vector(message, table):
        dry_run = DryRun()
        message.content["config"]["mvu-token"] = ""
        folder = Path(tempfile.mkdtemp(dir=tmp_path))  # A run keeps to its first copy of a file.
        path = write(folder / "lied.csv", table, ["id", *COLUMNS, "visit"])
        node = federation.nodes[0] | {"data": str(path), "mvu-ledger": str(tmp_path / "new.db")}
        dry_run.send(client, message, context(run_config=lies, **node))
        return dry_run.vectors

    for message in (requests[2], requests[3], requests[-1]):  # One of each kind.
        whole = vector(message, rows + heavy)
        less = (vector(message, rows + heavy[:n] + heavy[n + 30 :]) for n in range(0, 240, 30))
        assert 0.3 < max(np.linalg.norm(whole - each) for each in less) <= 1 + 1e-9


def test_a_run_that_fails_leaves_no_results_and_loses_none(tmp_path):
    federation = Federation(tmp_path)
    federation.run()
    with pytest.raises(RuntimeError, match="out of privacy budget"):
        federation.run()
    assert not (federation.output / "metrics.json").exists()
    [aside] = federation.output.glob("earlier-*")
    assert sorted(path.name for path in aside.iterdir()) == sorted(FILES)


def test_a_model_without_an_evaluation_is_kept_and_the_run_fails(tmp_path):
    def failing(message, node):
        is_evaluation = message.metadata.message_type == "evaluate"
        return (
            Message(Error(0, "down"), reply_to=message) if is_evaluation else client(message, node)
        )

    with pytest.raises(RuntimeError, match="could not be evaluated"):
        Federation(tmp_path).run(failing)
    assert "could not be evaluated" in (tmp_path / "out/report.html").read_text()


def test_labels_that_cannot_be_read_stop_the_study_before_it_trains(tmp_path):
    """Noise passes for labelled persons in under one run of six, so in all of ten very rarely."""
    for attempt in range(10):
        folder = tmp_path / str(attempt)
        folder.mkdir()
        federation = Federation(folder, columns=COLUMNS | {"ill": "well, sick"})
        try:
            assert "cannot be read in: ill" in " ".join(federation.run()["cautions"])
        except RuntimeError as error:
            stopped = str(error)
            break
    assert "too few persons with a label" in stopped
    assert max(map(spent, federation.ledgers)) < 2.5


def test_a_model_of_version_1_predicts(tmp_path):
    saved = Model(shutil.copy(Path(__file__).parents[1] / "formats/v1/model.json", tmp_path))
    row = {"Age": "70", "ward": "c", "cost": None}
    age, cost, ward = saved.saved["columns"]
    score = (
        saved.saved["intercept"][0]
        + 70 * age["slope"][0]
        + cost["missing"][0]
        + ward["effects"]["c"][0]
    )
    assert saved.predict(row)["yes"] == pytest.approx(1 / (1 + np.exp(-score)))


def test_a_model_of_version_2_bends():
    saved = Model(Path(__file__).parents[1] / "formats/v2/model.json")
    age, sex = saved.saved["columns"]
    effects = np.interp(63.5, age["knots"], np.ravel(age["heights"])) + sex["effects"]["m"][0]
    score = saved.saved["intercept"][0] + effects
    assert saved.predict({"age": 63.5, "sex": "M"})["yes"] == pytest.approx(
        1 / (1 + np.exp(-score))
    )
