import re
import tomllib

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import Budget, FedAutoStep, MVUMechanism, MVUMod, MVUStrategy, example_gradients_reply
from flwr_mvu.flower.config import run_settings, terms_from
from tests.flower.fakes import Grid, client_app, record


def test_plan_reports_real_sizes_and_errors(command):
    options = ["--epsilon", 4, "--dimension", 80_000, "--clients", 100, "--reports", 2]
    rows = {row["mechanism"]: row for row in command("plan", *options, "--json")["mechanisms"]}
    payload = MVUMechanism.for_budget(Budget(4), 2).encode([0.0] * 80_000)
    assert [row["bytes_per_report"] for row in rows.values()] == [
        len(payload),
        512,
        31_282,
        160_032,
        320_032,
        10_032,
        36,
        90_040,
    ]
    ratios = [row["squared_error"] / rows["gaussian"]["squared_error"] for row in rows.values()]
    assert ratios == pytest.approx([1, 1, 1.06, 1, 1, 1.5708, 0.15, 0.01], abs=0.01)
    assert "320,032" in command("plan", *options)


@pytest.fixture
def plan(command):
    def run(*more, **options):
        return command("plan", *(f"--{key}={value}" for key, value in options.items()), *more)

    return run


@pytest.mark.parametrize("bits", [0, 2])
def test_the_bytes_both_ways_are_those_of_a_real_run(plan, bits):
    options = {"epsilon": 8, "dimension": 20_000, "clients": 2, "examples": 6000, "rounds": 8}
    options["download-bits"] = bits
    facts = plan("--json", **options)
    [row] = [row for row in facts["mechanisms"] if row["mechanism"] == facts["best"]]
    assert f"{row['bytes_up'] + row['bytes_down']:,}" in plan(**options)

    def handler(message, _):
        return example_gradients_reply(message, lambda weights, _: weights, [0])

    strategy = MVUStrategy.from_run_config(FedAutoStep(fraction_evaluate=0.0), facts["run_config"])
    grid = Grid([client_app(MVUMod(), handler=handler)] * 2, facts["run_config"])
    model = record({"w": np.random.default_rng(0).standard_normal(20_000, np.float32) / 100})
    rounds = strategy.start(grid, model, 8).train_metrics_clientapp.values()
    assert sum(each["mvu-upload-bytes"] for each in rounds) == 2 * row["bytes_up"]
    downloaded = sum(each["mvu-download-bytes"] for each in rounds)
    assert downloaded == pytest.approx(2 * row["bytes_down"], rel=0.1)


def test_a_client_that_skips_rounds_is_planned_the_whole_model_each_time(plan):
    options = {"epsilon": 8, "dimension": 8000, "clients": 100, "rounds": 50}
    once, thrice = (plan("--json", reports=n, **options)["mechanisms"][0] for n in (1, 3))
    assert thrice["bytes_down"] == 3 * once["bytes_down"] > 3 * 8000


def test_the_error_of_a_cap_includes_the_fold(plan):
    """The fold is a tenth of the error, which varies by 0.3%."""
    options = {"epsilon": 1000, "dimension": "1e6", "clients": 100, "max-bytes": 8000}
    planned = plan("--json", **options)["mechanisms"][1]["squared_error"]
    mechanism = MVUMechanism.for_budget(Budget(1000), max_bytes=8000)
    x = np.random.default_rng(0).standard_normal(10**6, np.float32) / 1000
    mean = mechanism.mean((mechanism.encode(x) for _ in range(100)), dimension=10**6)
    assert np.square(mean - x).sum() == pytest.approx(planned, rel=0.03)
    assert planned > 1.08 * mechanism.expected_error(dimension=10**6) / 100


@pytest.mark.parametrize(
    ("options", "best"),
    [
        ({"delta": 0, "rounds": 100, "reports": 1}, "index"),
        ({"reports": 80, "accountant": "tight", "bits": 2}, "mvu"),
        ({"adjacency": "add-remove", "examples": "6,000", "rounds": 40}, "rounded-gaussian"),
        ({"examples": 6000, "rounds": 60, "accountant": "tight"}, "mvu"),
    ],
)
def test_the_config_to_paste_gives_the_planned_mechanism(plan, options, best):
    options |= {"epsilon": 3, "dimension": 40_000, "clients": 20}
    facts, [text] = plan("--json", **options), re.findall(r"\[tool.*?\n\n", plan(**options), re.S)
    config = tomllib.loads(text)["tool"]["flwr"]["app"]["config"]
    assert (config, facts["best"]) == (facts["run_config"], best)
    mechanism = terms_from(run_settings(config)).for_model(40_000).mechanism
    [row] = [row for row in facts["mechanisms"] if row["mechanism"] == best]
    error = mechanism.expected_error(dimension=40_000) / 20 / mechanism.batch_size**2
    assert row["squared_error"] == pytest.approx(error)


@pytest.mark.parametrize(
    ("options", "cures"),
    [
        ({"epsilon": 8, "dimension": 10**6, "clients": 20}, {"clients", "examples"}),
        ({"epsilon": 8, "dimension": 10**5, "clients": 2000}, {"clients", "dimension", "examples"}),
        (
            {"epsilon": 1, "dimension": 10**6, "clients": 5, "examples": 200},
            {"clients", "dimension", "examples"},
        ),
    ],
)
def test_each_cure_alone_changes_the_verdict(plan, options, cures):
    facts = plan("--json", **options)
    assert not facts["learns"]
    named = dict(
        map(reversed, re.findall(r"([\d,]+) (clients in|trained|examples on)", facts["verdict"]))
    )
    keys = {"clients in": "clients", "trained": "dimension", "examples on": "examples"}
    assert {keys[words] for words in named} == cures
    for words, number in named.items():
        assert plan("--json", **options | {keys[words]: number})["learns"]


@pytest.mark.parametrize("clients", [30, 60, 120])
def test_the_strategy_warns_exactly_where_plan_does(plan, clients, caplog):
    facts = plan("--json", epsilon=8, dimension=20, clients=clients)
    assert facts["learns"] == (clients == 120)
    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), facts["run_config"])
    grid = Grid([client_app(MVUMod())] * clients, facts["run_config"])
    strategy.start(grid, record({"w": np.zeros(20)}), 1)
    assert (facts["verdict"][:200] in caplog.text) != facts["learns"]
