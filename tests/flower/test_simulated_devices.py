"""Devices that come and go, on a few nodes: each must behave as a node of its own does."""

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import (
    Category,
    LocalGrid,
    MVUMod,
    MVUStrategy,
    Number,
    example_evaluation_reply,
    example_statistics_reply,
    simulate_devices,
)
from flwr_mvu.flower import pools
from tests.flower.fakes import (
    add_one,
    answer,
    client_app,
    never_called,
    node_config_of,
    numpy,
    record,
)

ONCE = {"mvu-epsilon": 8.0, "mvu-reports": 1}
EXACT = {"mvu-mechanism": "none", "mvu-reports": 9, "mvu-clip-norm": 1000.0}
MODEL = {"w": np.zeros(3)}


def train(grid, config, rounds, **options):
    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0, **options), config)
    return strategy, strategy.start(grid, record(MODEL), rounds, timeout=10_000)


def counts(result, name="mvu-payloads"):
    return [metrics[name] for metrics in result.train_metrics_clientapp.values()]


def noting(calls):
    def handler(message, where):
        calls.append(where.node_config["partition-id"])
        return add_one(message, where)

    return client_app(MVUMod(), handler=handler)


def to_all(grid, kind="train"):
    return [Message(RecordDict({"arrays": record(MODEL)}), n, kind) for n in grid.get_node_ids()]


@pytest.mark.parametrize("more", [{}, {"mvu-download-bits": 4}])
def test_pools_give_what_a_node_for_each_device_gives(more):
    def handler(message, where):
        config = where.node_config
        own = where.state.setdefault("own", record({"visits": np.zeros(1)}))
        visits = own["visits"].numpy()[0] + 1
        where.state["own"] = record({"visits": [visits]})
        weights = numpy(message.content.pop("arrays"))["w"]  # The next device must not see that.
        message.content["config"]["server-round"] += 1
        place = config["partition-id"] / config["num-partitions"]
        step = [place**2, visits * where.node_id, message.content["config"]["server-round"]]
        return answer(message, {"w": weights + step})

    app = client_app(MVUMod(), handler=handler)
    _, plain = train(LocalGrid(app, 7, EXACT | more), EXACT | more, 3)
    _, pooled = train(simulate_devices(LocalGrid(app, 3, EXACT | more), 7), EXACT | more, 3)
    assert numpy(pooled.arrays)["w"] == pytest.approx([3 * 13 / 49, 30, 9], rel=1e-5)
    assert numpy(pooled.arrays)["w"] == pytest.approx(numpy(plain.arrays)["w"], rel=1e-5)
    assert counts(pooled, "mvu-download-bytes") == counts(plain, "mvu-download-bytes")


def test_every_device_reports_once_and_the_run_then_ends_without_waiting(monkeypatch):
    """With 4 of 40 online, most late rounds find none that has budget."""
    monkeypatch.setattr("time.sleep", pytest.fail)
    calls = []
    host = LocalGrid(noting(calls), 2, ONCE)
    grid = simulate_devices(host, 40, online=0.1, seed=0)
    strategy, result = train(grid, ONCE, 100, min_train_nodes=1)
    assert sorted(calls) == list(range(40))
    assert counts(result)[0] == max(counts(result)) == 4
    assert min(counts(result)) == 1
    assert strategy.epsilon == pytest.approx(8)
    assert [(run.devices, run.epsilon) for run in host.results] == [(40, strategy.epsilon)]


def test_a_resumed_simulation_asks_no_device_twice(tmp_path):
    config = ONCE | {"mvu-checkpoint": str(tmp_path / "server.npz")}
    calls = []

    def start(evaluate_fn=None):
        grid = simulate_devices(LocalGrid(noting(calls), 1, config), 30, online=0.5, seed=3)
        inner = FedAvg(fraction_evaluate=0.0, min_train_nodes=1)
        strategy = MVUStrategy.from_run_config(inner, config)
        strategy.start(grid, record(MODEL), 40, evaluate_fn=evaluate_fn)
        return strategy

    with pytest.raises(ZeroDivisionError):
        start(lambda number, _: 1 / 0 if number == 2 else None)
    assert start().epsilon == pytest.approx(8)
    assert sorted(calls) == list(range(30))


def test_devices_drop_out_before_and_after_they_have_spent_and_are_left_out():
    calls = []
    grid = simulate_devices(LocalGrid(noting(calls), 2, EXACT), 200, dropout=0.3, seed=1)
    _, result = train(grid, EXACT, 1)
    [payloads] = counts(result)
    assert payloads == pytest.approx(140, abs=15)
    assert len(calls) == pytest.approx(170, abs=12)
    assert counts(result, "mvu-missing") == [200 - payloads]
    assert numpy(result.arrays)["w"] == pytest.approx(1)


def test_each_device_keeps_its_own_budget_whatever_the_server_sends():
    grid = simulate_devices(LocalGrid(noting([]), 2, ONCE), 3)
    replies = grid.send_and_receive(to_all(grid) + to_all(grid))
    assert [reply.has_error() for reply in replies] == [False] * 3 + [True] * 3
    assert "out of privacy budget" in replies[-1].error.reason


def test_each_device_has_its_own_account_in_an_apps_ledger(tmp_path):
    app = client_app(MVUMod(ledger=tmp_path / "spend.db"))

    def answered(devices):
        grid = simulate_devices(LocalGrid(app, 1, ONCE), devices)
        replies = grid.pull_messages(grid.push_messages(to_all(grid)))
        return sorted(reply.metadata.src_node_id for reply in replies if not reply.has_error())

    assert [answered(2), answered(4)] == [[2, 3], [4, 5]]


def test_a_device_that_fails_is_dropped_alone():
    def handler(message, where):
        return add_one(message, where) if where.node_config["partition-id"] else 1 / 0

    grid = simulate_devices(LocalGrid(client_app(MVUMod(), handler=handler), 1, ONCE), 5)
    _, result = train(grid, ONCE, 1)
    assert (counts(result), counts(result, "mvu-dropped")) == ([4], [1])


def test_a_real_node_hosts_no_devices(tmp_path):
    real = node_config_of(mvu_epsilon=8.0, mvu_ledger=str(tmp_path / "ledger.db"))
    host = LocalGrid(client_app(MVUMod(), handler=never_called), [real], ONCE)
    with pytest.raises(RuntimeError, match="a real node hosts no simulated devices"):
        train(simulate_devices(host, 5), ONCE, 1)
    assert not (tmp_path / "ledger.db").exists()


def test_an_app_without_the_mod_is_told_so():
    host = LocalGrid(client_app(handler=lambda message, _: answer(message, MODEL)), 1, ONCE)
    with pytest.raises(RuntimeError, match="MVUMod"):
        train(simulate_devices(host, 5), ONCE, 1)


def test_devices_give_statistics_and_a_private_evaluation_within_one_budget():
    """The noise is tiny at this epsilon: each bound is over six deviations."""
    config = {"mvu-epsilon": 3000.0, "mvu-reports": 1, "mvu-mechanism": "discrete-gaussian"}
    config |= {"mvu-statistics-share": 0.3, "mvu-evaluation-share": 0.3}
    app = client_app(MVUMod())

    @app.query()
    def query(message, where):
        return example_statistics_reply(message, [{"age": 20}, {"age": 40}])

    @app.evaluate()
    def evaluate(message, where):
        rows = [(np.eye(3)[0], label) for label in (0, 0, 0, 1)]
        return example_evaluation_reply(message, lambda _, scores: scores, rows, scores="logits")

    grid = simulate_devices(LocalGrid(app, 2, config), 120, online=0.5, dropout=0.1, seed=2)
    strategy = MVUStrategy.from_run_config(FedAvg(), config, target=Category([0, 1, 2]))
    statistics = strategy.statistics(grid, {"age": Number(0, 100)})
    result = strategy.start(grid, record(MODEL), 2)
    assert 45 < statistics.count < 60
    assert statistics["age"].mean == pytest.approx(30, abs=5)
    assert result.evaluate_metrics_clientapp[2]["accuracy"] == pytest.approx(0.75, abs=0.15)
    assert 2000 < strategy.epsilon <= 3000


def test_every_kind_of_value_travels():
    values = {"b": b"\0\xff", "bs": [b"", b"a"], "i": 2**63, "f": np.inf, "s": "é", "t": True}
    content = RecordDict({"c": ConfigRecord(values), "m": MetricRecord({"bytes": [0.1, 2.0]})})
    parcel = pools.Parcel(5, content, RecordDict({"a": record(MODEL)}), (6, "no"))
    [arrived] = pools.unpack(pools.pack([parcel], population=9))
    assert (arrived.device, arrived.content, arrived.error) == (5, content, (6, "no"))
    assert numpy(arrived.state["a"])["w"].tolist() == [0, 0, 0]


def test_no_simulated_devices_leave_the_grid_as_it_is():
    host = LocalGrid(ClientApp(), 1)
    assert simulate_devices(host, 0, online=0.1) is host


@pytest.mark.parametrize(
    ("devices", "options", "text"),
    [
        (-1, {}, "devices"),
        (10**7, {}, "devices"),
        (10, {"online": 10}, "online"),
        (10, {"online": 0.01}, "ever online"),
        (10, {"dropout": np.nan}, "dropout"),
    ],
)
def test_bad_settings_are_refused(devices, options, text):
    with pytest.raises(ValueError, match=text):
        simulate_devices(LocalGrid(ClientApp(), 1), devices, **options)


@pytest.mark.parametrize("marks", ["NaN", "fewer rows"])
def test_stacked_devices_that_drop_out_are_left_out(marks):
    """In the second round, all drop out."""

    def handler(message, _):
        stays = np.arange(10) < (0 if message.content["config"]["server-round"] == 2 else 7)
        rows = np.tile(numpy(message.content["arrays"])["w"] + 1, (10, 1))
        rows[~stays, 1] = np.nan
        return answer(message, {"w": rows if marks == "NaN" else rows[stays]})

    config = EXACT | {"mvu-devices": 10}
    _, result = train(LocalGrid(client_app(MVUMod(), handler=handler), 2, config), config, 3)
    assert (counts(result), counts(result, "mvu-dropped")) == ([14, 0, 14], [0, 0, 0])
    assert numpy(result.arrays)["w"] == pytest.approx(2)
