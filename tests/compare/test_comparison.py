"""The table, the CSV file and the plot, from made-up rows."""

import math

import pytest

from flwr_mvu.compare import Comparison, Row, Run
from flwr_mvu.compare.rows import Guarantee
from flwr_mvu.compare.store import Store
from tests.compare.apps import read_rows

STORED = """{"version": 1, "row": {"run": {"mechanism": "none", "epsilon": Infinity, "repeat": 1},
"metrics": {"accuracy": 0.5}, "bytes_up": 100, "bytes_down": 9000, "seconds": 1.5, "guarantee":
{"spent": Infinity, "delta": 1e-05, "unit": "device", "adjacency": "replace", "accountant": "rdp"},
"dropped": 0, "error": ""}}"""


def row(mechanism, epsilon, repeat=1, /, up=100, **metrics):
    guarantee = Guarantee(0.99 * epsilon, 1e-5, "device", "replace", "rdp")
    return Row(Run(mechanism, epsilon, repeat), metrics, up, 9000, 1.5, guarantee)


def test_the_table_has_the_mean_the_spread_the_guarantee_and_each_failure(capsys):
    rows = [row("mvu", 2.0, repeat, accuracy=0.5 + repeat / 10) for repeat in (1, 2, 3)]
    Comparison([*rows, Row(Run("gaussian", 2.0), error="no delta\x1b[2J")]).show()
    printed = " ".join(capsys.readouterr().out.split())
    assert "mvu 2 1.98 0.7000 ± 0.1000 3 100 9,000 1.5" in printed
    assert "each device, with replace adjacency, at delta 1e-05, by the rdp accountant" in printed
    assert r"FAILED: gaussian at epsilon 2, repeat 1. no delta\x1b[2J" in printed
    assert "not private" in printed


def test_the_plot_sets_the_upload_apart_from_the_download():
    rows = [row("mvu", 1.0, accuracy=0.6), row("gaussian", 1.0, up=3200, accuracy=0.7)]
    _, upload, traffic = Comparison([*rows, row("none", math.inf, accuracy=0.9)]).figure().axes
    assert [marks.get_offsets().tolist() for marks in upload.collections] == [
        [[100, 0.6]],
        [[3200, 0.7]],
    ]
    assert [marks.get_offsets()[0, 0] for marks in traffic.collections] == [9100, 12200]
    assert list(upload.lines[-1].get_ydata()) == [0.9, 0.9]


def test_the_apps_names_stay_text_and_hide_no_column(tmp_path):
    metrics = {"=SUM(A1)": 1, "epsilon": 2, 'Güte, "$x^{$"': -3, "a\nb": math.nan}
    Comparison([row("none", math.inf, **metrics)], 'Güte, "$x^{$"').save(tmp_path)
    [line] = read_rows(tmp_path)
    assert line["epsilon"] == "inf"
    headings = ["'=SUM(A1)", "app_epsilon", 'Güte, "$x^{$"', r"a\nb"]
    assert [line[heading] for heading in headings] == ["1", "2", "-3", "nan"]


def test_a_file_is_set_aside_only_if_results_would_be_lost(tmp_path, monkeypatch):
    monkeypatch.setattr("flwr_mvu.plots.save_figure", lambda figure, path: path.touch())
    first = row("mvu", 1.0, accuracy=0.6)
    second = row("mvu", 2.0, accuracy=0.7, loss=1.0)
    Comparison([first, Row(second.run, error="failed")]).save(tmp_path)
    Comparison([first, second]).save(tmp_path)
    assert not list(tmp_path.glob("earlier-*"))
    Comparison([first]).save(tmp_path)
    [earlier] = tmp_path.glob("earlier-*")
    assert len(read_rows(earlier)) == 2
    assert (earlier / "compare.png").exists()


def test_an_unknown_metric_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match="Choose one of: accuracy-low, accuracy"):
        Comparison([row("mvu", 1.0, **{"accuracy-low": 0, "accuracy": 1})], "auc")


def test_a_stored_run_of_version_1_opens_and_others_name_their_cure(tmp_path):
    store = Store(tmp_path, "app", {})
    baseline = row("none", math.inf, accuracy=0.5)
    path = store.folder / "none-inf-1.row"
    path.write_text(STORED)
    assert store.read(baseline.run) == baseline
    for text, cure in [(STORED[:50], "Delete it"), ('{"version": 2}', "Upgrade")]:
        path.write_text(text)
        with pytest.raises(ValueError, match=cure):
            store.read(baseline.run)
