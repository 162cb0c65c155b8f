"""One run and its label, through the call for notebooks."""

import math

import pytest

from flwr_mvu.compare import compare_mechanisms
from flwr_mvu.compare.rows import Refused, Run, planned_runs
from tests.compare.apps import OWN_MECHANISM, code_with

CONFIG = {"mvu-rounds": 2, "mvu-examples": 20}
FIXED = "GaussianMechanism.for_budget(Budget(3.0), 2, adjacency='add-remove', batch_size=20)"
FIXED_MOD = {"MVUMod()": f"MVUMod({FIXED})"}
FIXED_STRATEGY = {".from_run_config(": "(", "0.0), config)": f"0.0), {FIXED})"}


def compared(before="", changes=None, config=None, builds=None, **options):
    def build_app():
        names = {}
        exec(code_with(before, changes), names)
        if builds is not None:
            builds.append(names)
        return names["client"], names["server"]

    options = {"epsilons": [3], "repeats": 1} | options
    return compare_mechanisms(build_app, 2, CONFIG | (config or {}), **options)


def test_each_mechanism_sends_its_own_bytes_and_spends_its_budget():
    mvu, gaussian, signs, baseline = compared().rows
    floats_less_bits = 2 * (4 * 1000 - 1000 // 8)
    assert gaussian.bytes_up - signs.bytes_up == pytest.approx(floats_less_bits, abs=100)
    assert mvu.bytes_up == pytest.approx(signs.bytes_up, abs=200)
    assert mvu.bytes_down > 2 * 8 * 1000
    for row in (mvu, gaussian, signs):
        assert 2.9 < row.guarantee.spent <= 3
        assert row.metrics["accuracy"] < 0.9  # It is about 0.7, with a deviation of 0.015.
    assert baseline.guarantee.spent == math.inf
    assert baseline.metrics == {"accuracy": 1}


@pytest.mark.parametrize(
    ("before", "changes", "mechanisms", "cure"),
    [
        ("", FIXED_MOD, ["mvu", "none"], "fixed in code"),
        ("", FIXED_MOD, ["none", "none"], "fixed in code"),
        ("", FIXED_STRATEGY, ["mvu", "none"], "fixed in code"),
        ("", FIXED_MOD | FIXED_STRATEGY, ["mvu", "none"], "ran GaussianMechanism when asked for"),
        ("", {"[MVUMod()]": "[]"}, ["mvu", "none"], "lacks the mod"),
        ("", {", evaluate_fn=evaluate": ""}, ["mvu", "none"], "evaluate_fn"),
        ("return", {}, ["mvu", "none"], "no private strategy"),
        (
            "for each in [context, *grid.contexts.values()]: each.run_config['mvu-epsilon'] = 9.0",
            {},
            ["mvu", "none"],
            "an epsilon of 9 when asked for 3",
        ),
    ],
)
def test_an_app_that_would_be_mislabelled_is_refused_at_once(before, changes, mechanisms, cure):
    builds = []
    with pytest.raises(Refused, match=cure):
        compared(before, changes, builds=builds, mechanisms=mechanisms, repeats=2)
    assert len(builds) == 1


def test_a_mechanism_that_cannot_serve_fails_alone():
    config = {"mvu-secure-sum": True}
    comparison = compared(config=config, mechanisms=["signsgd", "discrete-gaussian"])
    [failed] = comparison.failed
    assert failed.run.mechanism == "signsgd"
    assert "secure sum" in failed.error
    assert len(comparison.finished) == 1


def test_a_size_of_mvus_payload_does_not_stop_its_rivals():
    assert not compared(config={"mvu-bits": 2}).failed


def test_a_class_is_compared_under_its_name_and_its_own_accountant(capsys):
    names = {"__name__": "in_a_notebook"}
    exec(OWN_MECHANISM.replace("Normal", "NotebookNormal"), names)
    mechanisms = ["gaussian", names["NotebookNormal"]]
    compared(config={"mvu-accountant": "tight"}, mechanisms=mechanisms).show()
    printed = " ".join(capsys.readouterr().out.split())
    terms = "epsilon is for each example, with add-remove adjacency, at delta 1e-05, by the"
    assert f"With gaussian, {terms} tight accountant" in printed
    assert f"With NotebookNormal, {terms} rdp accountant" in printed


def test_no_ledger_and_no_checkpoint_is_touched(tmp_path):
    checkpoint = tmp_path / "run.npz"
    checkpoint.write_text("of a real run")
    changes = {"MVUMod()": f"MVUMod(ledger={str(tmp_path / 'ledger.db')!r})"}
    before = f"config = config | {{'mvu-checkpoint': {str(checkpoint)!r}}}"
    assert len(compared(before, changes, mechanisms=["mvu"], repeats=2).finished) == 2
    assert list(tmp_path.iterdir()) == [checkpoint]
    assert checkpoint.read_text() == "of a real run"


@pytest.mark.parametrize("first_round", [1, 2])
def test_a_run_whose_handler_fails_is_shown_with_that_cause(first_round):
    fails = f"if message.content['config']['server-round'] >= {first_round}: {{}}['no such column']"
    changes = {"return example_gradients": f"{fails}\n    return example_gradients"}
    [row] = compared(changes=changes, mechanisms=["mvu"]).failed
    assert "no such column" in row.error


def test_the_baseline_runs_once_for_each_repeat():
    runs = planned_runs(["none", "mvu", "mvu"], [8, 1, 1.0], repeats=2)
    assert runs[:3] == [Run("mvu", 1), Run("mvu", 8), Run("none", math.inf)]
    assert [run.repeat for run in runs] == [1, 1, 1, 2, 2, 2]
