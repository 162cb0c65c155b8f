"""A run that cannot work stops before it spends, and none returns what it has not trained."""

import numpy as np
import pytest
from flwr.app import ConfigRecord
from flwr.serverapp.strategy import FedAvg, FedAvgM

from flwr_mvu import MVUMechanism, MVUMod, MVUStrategy, set_aside
from flwr_mvu.flower.config import run_settings, terms_from
from tests.flower.fakes import (
    NEARLY_EXACT,
    Grid,
    add_one,
    catching,
    client_app,
    node_config_of,
    numpy,
    record,
)
from tests.flower.node.test_real_nodes import reports
from tests.flower.studies import STUDY, Study

MODEL = {"w": np.zeros(30, np.float32)}
RUN = {"mvu-epsilon": 1.0, "mvu-rounds": 2}


def run(grid, config=RUN, rounds=2, model=MODEL, **options):
    inner = FedAvg(**{"fraction_evaluate": 0.0} | options)
    return MVUStrategy.from_run_config(inner, config).start(grid, record(model), rounds)


def real_nodes(folder, config, count=2):
    grid = Grid([client_app(MVUMod())] * count)
    for node, where in grid.contexts.items():
        where.run_config = config
        where.node_config = node_config_of(mvu_epsilon=8.0, mvu_ledger=str(folder / f"{node}.db"))
    return grid


def without_the_mod(seen):
    def handler(message, where):
        seen.extend(message.content.array_records)
        return add_one(message, where)

    app = client_app(handler=handler)
    app.evaluate()(handler)
    return catching(app)


@pytest.mark.parametrize("config", [RUN, RUN | {"mvu-examples": 100}])
def test_no_model_goes_to_an_app_without_the_mod(config):
    seen = []
    with pytest.raises(RuntimeError, match=r"has not shown that it has MVUMod.*mods=\["):
        run(Grid([without_the_mod(seen)] * 2, config), config)
    assert not seen


def test_no_model_goes_to_one_node_without_the_mod_to_train_or_to_evaluate():
    seen, good = [], catching(client_app(MVUMod()))
    result = run(Grid([good, good, without_the_mod(seen)], RUN), fraction_evaluate=1.0)
    assert not seen
    assert result.train_metrics_clientapp[2]["mvu-payloads"] == 2
    assert result.train_metrics_clientapp[2]["mvu-epsilon"] <= 1


def test_a_subclass_that_picks_its_own_nodes_sends_no_model_to_one_without_the_mod():
    class Everyone(FedAvg):
        def configure_train(self, server_round, arrays, config, _):
            return super().configure_train(server_round, arrays, config, grid)

    seen = []
    grid = Grid([client_app(MVUMod())] * 2 + [without_the_mod(seen)], RUN)
    strategy = MVUStrategy.from_run_config(Everyone(fraction_evaluate=0.0), RUN)
    assert strategy.start(grid, record(MODEL), 2).train_metrics_clientapp[2]["mvu-epsilon"] <= 1
    assert not seen


def test_a_second_start_that_trains_nothing_raises():
    grid = Grid([client_app(MVUMod())] * 2, RUN)
    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), RUN)
    strategy.start(grid, record(MODEL), 2)
    with pytest.raises(RuntimeError, match="nothing was trained"):
        strategy.start(grid, record(MODEL), 2)


def test_a_device_is_greeted_once_and_only_if_it_is_drawn():
    config = {"mvu-epsilon": 1.0, "mvu-reports": 2}
    grid = Grid([client_app(MVUMod())] * 100, config)
    run(grid, config, 5, fraction_train=0.1)
    assert sorted(grid.greeted) == sorted(set(grid.asked))


def test_a_node_whose_hello_fails_once_joins_later():
    app, failures = client_app(MVUMod()), [MemoryError()]

    def shaky(message, where):
        if failures:
            raise failures.pop()
        return app(message, where)

    rounds = run(Grid([app, app, catching(shaky)], RUN)).train_metrics_clientapp
    assert [each["mvu-payloads"] for each in rounds.values()] == [2, 3]


def test_nodes_that_block_metrics_get_no_model_to_evaluate(tmp_path, caplog):
    grid = real_nodes(tmp_path, config := RUN | {"mvu-allow-noisy": True})
    assert not run(grid, config, fraction_evaluate=1.0).evaluate_metrics_clientapp
    assert len(grid.asked) == 4
    assert caplog.text.count("block metrics") == 1


def test_a_run_that_is_too_noisy_stops_before_real_ledgers_pay(tmp_path):
    with pytest.raises(RuntimeError, match=r"noise will swamp.*mvu-allow-noisy = true"):
        run(real_nodes(tmp_path, RUN))
    assert reports(tmp_path / "10.db") == 0
    assert run(Grid([client_app(MVUMod())] * 2, RUN)).train_metrics_clientapp  # A simulation.


def test_the_run_config_allows_noise_also_for_a_strategy_that_is_built_in_code(tmp_path):
    grid = real_nodes(tmp_path, RUN | {"mvu-allow-noisy": True})
    plan = terms_from(run_settings(RUN)).for_model(30)
    MVUStrategy(FedAvg(fraction_evaluate=0.0), plan.mechanism).start(grid, record(MODEL), 2)
    assert reports(tmp_path / "10.db") == 2


def test_the_forecast_counts_only_the_reports_that_ledgers_have_left(tmp_path):
    config = {"mvu-epsilon": 8.0, "mvu-rounds": 10, "mvu-mechanism": "discrete-gaussian"}
    model, nodes = {"w": np.zeros(1)}, 150
    grid = real_nodes(tmp_path, config, nodes)
    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), config)
    strategy._driver.begin_run(10)
    assert len(strategy.configure_train(1, record(model), ConfigRecord(), grid)) == nodes

    def with_one_report_left(message, where):
        reply = client_app(MVUMod())(message, where)
        assert reply.content["mvu"]["left"] == 10
        reply.content["mvu"]["left"] = 1
        return reply

    grid.apps = dict.fromkeys(grid.apps, with_one_report_left)
    with pytest.raises(RuntimeError, match="noise will swamp"):
        run(grid, config, 10, model)


def test_a_second_run_on_used_up_devices_raises(tmp_path):
    run(real_nodes(tmp_path, config := RUN | {"mvu-allow-noisy": True}), config)
    with pytest.raises(RuntimeError, match=r"nothing was trained.*out of privacy budget"):
        run(real_nodes(tmp_path, config), config)
    assert reports(tmp_path / "10.db") == 2


def test_earlier_results_are_set_aside(tmp_path):
    for text in ("first", "second", "third"):
        set_aside(tmp_path / "model", tmp_path / "absent")
        (tmp_path / "model").write_text(text)
    assert sorted(each.read_text() for each in tmp_path.rglob("model")) == [
        "first",
        "second",
        "third",
    ]
    assert (tmp_path / "model").read_text() == "third"


def test_running_statistics_at_client_level_are_refused_until_the_user_chooses():
    model = MODEL | {"norm.running_mean": np.zeros(2), "norm.running_var": np.ones(2)}
    grid = Grid([client_app(MVUMod())] * 2, RUN)
    with pytest.raises(ValueError, match=r"Use GroupNorm.*mvu-exclude.*include-running-stats"):
        run(grid, model=model)
    assert not grid.asked
    for choice in ({"mvu-exclude": "norm.*"}, {"mvu-include-running-stats": True}):
        assert run(Grid([client_app(MVUMod())] * 2, RUN), RUN | choice, model=model)


@pytest.mark.parametrize("dimension", [42, 4000, 400_000])
@pytest.mark.parametrize("unit", [{}, {"mvu-examples": 1000}, {"mvu-adjacency": "zero-out"}])
@pytest.mark.parametrize(("epsilon", "rounds"), [(1, 10), (8, 1), (3, 60)])
def test_the_default_is_mvu_where_that_is_near_the_least_error(dimension, unit, epsilon, rounds):
    def chosen(**named):
        config = {"mvu-epsilon": epsilon, "mvu-rounds": rounds} | unit | named
        return terms_from(run_settings(config)).for_model(dimension).mechanism

    names = ["mvu", "discrete-gaussian"] + ["index"] * ("mvu-examples" not in unit)
    errors = {n: chosen(**{"mvu-mechanism": n}).expected_error(dimension=dimension) for n in names}
    default, least = chosen(), min(errors.values())
    assert default.expected_error(dimension=dimension) <= 1.2 * least
    cuts_sums_short = chosen(**{"mvu-mechanism": "mvu"}).saturates(dimension)
    assert isinstance(default, MVUMechanism) == (
        errors["mvu"] <= 1.2 * least and not cuts_sums_short
    )


@pytest.mark.parametrize("setting", [{"mvu-bits": 2}, {"mvu-rotate": False}])
def test_a_setting_of_the_table_means_mvu(setting):
    plan = terms_from(run_settings({"mvu-epsilon": 8, "mvu-rounds": 1} | setting))
    assert isinstance(plan.for_model(42).mechanism, MVUMechanism)


def resumed(path, rounds=2, start=0.0, rate=1.0):
    inner = FedAvgM(fraction_evaluate=0.0, server_learning_rate=rate)
    grid = Grid([client_app(MVUMod(NEARLY_EXACT))] * 2)
    model = record({"w": np.full(3, start)})
    return MVUStrategy(inner, NEARLY_EXACT, checkpoint=path).start(grid, model, rounds)


@pytest.mark.parametrize(
    ("change", "name"),
    [({"start": 5.0}, "first model"), ({"rate": 0.1}, "learning_rate"), ({"rounds": 1}, "rounds")],
)
def test_a_finished_checkpoint_is_never_the_result_of_other_settings(change, name, tmp_path):
    trained = numpy(resumed(tmp_path / "run.npz").arrays)["w"]
    for _ in range(2):
        with pytest.raises(RuntimeError, match=f"had finished after round 2.*{name}"):
            resumed(tmp_path / "run.npz", **change)
    assert np.load(tmp_path / "run.npz.model.npz")["w"].tolist() == trained.tolist()


def test_the_apps_own_settings_count_for_a_finished_checkpoint(tmp_path):
    config = RUN | {"mvu-checkpoint": str(tmp_path / "run.npz"), "learning-rate": 0.1}
    grid = Grid([client_app(MVUMod())] * 2, config)
    run(grid, config)
    assert run(grid, config | {"output": "elsewhere"})
    with pytest.raises(RuntimeError, match="had another learning-rate"):
        run(grid, config | {"learning-rate": 0.2})


@pytest.mark.parametrize("accountant", ["rdp", "tight"])
def test_a_checkpoint_of_mvu_resumes_without_naming_it(accountant, tmp_path):
    config = STUDY | {"mvu-checkpoint": str(tmp_path / "run.npz"), "mvu-accountant": accountant}
    config |= {"mvu-evaluation-share": 0.0, "mvu-mechanism": "mvu"}
    Study(config, ledger=tmp_path / "node.db").train(2)
    del config["mvu-mechanism"]
    rounds = Study(config, ledger=tmp_path / "node.db").train().train_metrics_clientapp
    assert [each["mvu-payloads"] for each in rounds.values()] == [3] * 4


def test_a_finished_checkpoint_says_so_and_an_unfinished_one_goes_on(tmp_path, caplog):
    trained = resumed(tmp_path / "run.npz").arrays["w"].data
    assert resumed(tmp_path / "run.npz").arrays["w"].data == trained
    assert "had finished after round 2" in caplog.text
    longer = resumed(tmp_path / "run.npz", rounds=3, start=5.0)  # A first model may be random.
    assert numpy(longer.arrays)["w"] == pytest.approx([3] * 3, abs=0.02)
