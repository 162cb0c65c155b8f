"""`flwr-mvu new --study` and `flwr-mvu plan STUDY`."""

import json
import tomllib

import pytest

from flwr_mvu.cli.new_study import write_study
from tests.deploy.helpers import STUDY, cli


def app_in(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text("utf-8"))["tool"]["flwr"]["app"]


def test_a_new_study_has_the_keys_and_the_privacy_settings_of_the_ready_one(tmp_path):
    write_study(tmp_path, "visits")
    new = app_in(tmp_path)
    ready = app_in(STUDY)
    assert new["components"] == ready["components"]
    assert new["config"].keys() - {"analyses"} == ready["config"].keys() - {"analyses"}
    privacy = {key: value for key, value in ready["config"].items() if key.startswith("mvu-")}
    assert privacy.items() <= new["config"].items()


def test_a_new_study_holds_any_folders_name(tmp_path):
    folder = tmp_path / "größe's $data # 1"
    write_study(folder, "visits")
    assert app_in(folder)["config"]["data"] == str(folder / "sites")


def test_plan_does_not_take_a_column_named_n_for_a_count(tmp_path):
    write_study(tmp_path, "visits")
    project = tmp_path / "pyproject.toml"
    text = project.read_text("utf-8").replace("sex", "n").replace("female, male", "0 to 9")
    project.write_text(text, "utf-8")
    rows = json.loads(cli("plan", tmp_path, "--persons", 2000, "--json"))["intervals"]
    widths = {row["analysis"]: row["without_privacy"] for row in rows if row["term"] == "n"}
    assert widths["baseline"] == 0 < widths["main"]


def test_plan_prints_the_effects_and_a_tables_main_figures_on_one_screen(tmp_path):
    write_study(tmp_path, "visits")
    shown = cli("plan", tmp_path, "--persons", 6000)
    assert all(text in shown for text in ("smoker[yes]", "mean(age)", "secure sum: no"))
    assert len(shown.splitlines()) <= 30


def test_plan_says_that_a_fit_will_be_withheld_and_what_would_do(tmp_path):
    write_study(tmp_path, "visits")
    said = " ".join(cli("plan", tmp_path, "--persons", 150).split())
    assert "main: The report will say: The fit is withheld." in said
    assert "persons who have all of its columns, or an epsilon of" in said


def test_plan_tells_the_widths_and_what_a_wanted_one_needs(tmp_path):
    app = tmp_path / "visits"
    cli("new", app, "--study")
    sizes = ["--persons", 5000, "--expect", "readmitted=0.3", "--json"]

    def width(*more):
        found = json.loads(cli("plan", app, *sizes, *more))
        assert found["fits"]["main"]["printed"] == 1
        [row] = [each for each in found["intervals"] if each["term"] == "smoker[yes]"]
        return row, found.get("needed")

    row, needed = width("--width", 0.35, "--term", "smoker[yes]")
    assert row["without_privacy"] == pytest.approx(3.92 * (4 / 5000 / 0.21) ** 0.5, rel=0.05)
    assert (row["width"] > 0.35, needed["persons"] > 5000) == (True, True)
    assert width("--epsilon", needed["epsilon"])[0]["width"] == pytest.approx(0.35, rel=0.15)
