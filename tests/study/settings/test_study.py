"""A study's keys, and what `label` stands for."""

import tomllib

import pytest

from flwr_mvu.deploy import bundles
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.study.settings.study import Study, study_settings
from tests.deploy.helpers import STUDY
from tests.study.sites import config

TABLE = {"analyses.baseline.kind": "table", "analyses.baseline.formula": "~ age"}


def plan_of(settings):
    return Study.from_config(settings).plan(study_settings(settings))


def test_a_label_is_the_prediction_from_all_other_columns():
    declared = {"analyses.risk.kind": "prediction", "analyses.risk.formula": "ill ~ ."}
    short = Study.from_config(config("ILL"))
    long = Study.from_config(config("") | declared)
    assert short.prediction == long.prediction
    assert short.analyses[0].formula_text == "ill ~ ."


def test_a_label_may_have_a_name_that_no_formula_can_spell():
    study = Study.from_config(config("a `b`", {"a `b`": "no, yes", "age": "0 to 100"}))
    assert study.prediction.label.name == "a `b`"


def test_a_label_alone_has_the_plan_of_any_app_with_its_keys():
    """Ledgers and checkpoints hold that plan, also where the accountant and rounds are not set."""
    settings = config() | {"num-server-rounds": 7}
    del settings["mvu-accountant"], settings["mvu-rounds"]
    assert study_settings(settings) == run_settings(settings)
    assert plan_of(settings) == terms_from(run_settings(settings))


def test_a_label_alone_needs_only_its_epsilon_and_rounds():
    settings = {key: value for key, value in config().items() if not key.startswith("mvu-")}
    plan = plan_of(settings | {"mvu-epsilon": 1.0, "mvu-rounds": 5})
    assert (plan.unit, list(plan.shares)) == ("person", ["statistics", "training", "evaluation"])


def test_beside_an_analysis_a_label_keeps_its_shares_and_its_stored_meaning():
    settings = config() | TABLE
    weights = {name: share.weight for name, share in plan_of(settings).shares.items()}
    of_the_table = {"baseline ranges": 0.125, "baseline result": 0.375}
    of_the_label = {"statistics": 0.05, "training": 0.35, "evaluation": 0.1}
    assert weights == pytest.approx(of_the_table | of_the_label)
    meaning = Study.from_config(settings).meaning()
    assert (meaning["label"], "analyses.prediction" in meaning) == ("ill", False)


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
