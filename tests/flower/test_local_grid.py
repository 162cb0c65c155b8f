"""LocalGrid does what Flower's network does, in this process."""

import json
import logging
import math
import pickle
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server import strategy as older
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from flwr.supercore.inflatable.inflatable_object import get_all_nested_objects
from hypothesis import given, settings
from hypothesis import strategies as st

from flwr_mvu import Budget, LegacyMVUStrategy, LocalGrid, MVUMechanism, MVUMod, MVUStrategy
from flwr_mvu.flower.sgd import run_sgd
from flwr_mvu.flower.simulation import is_simulated, is_under_a_local_grid
from flwr_mvu.trial import trial
from tests.flower.fakes import add_one, client_app, numpy, raising, record

ROOT = Path(__file__).parents[2]
MODEL = {"w": np.zeros(4)}
RUN = {"mvu-epsilon": 8.0, "mvu-rounds": 3}


def to_all(grid, content=None, kind="train"):
    content = RecordDict({"arrays": record(MODEL)}) if content is None else content
    return [Message(content, node, kind) for node in grid.get_node_ids()]


def private(config=RUN, **options):
    return MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0, **options), config)


def echo(message, _):
    return Message(message.content, reply_to=message)


def flowers_size(message):
    return sum(len(each.deflate()) for each in get_all_nested_objects(message).values())


def test_a_plain_strategy_trains_in_a_new_process_that_reaches_no_address():
    code = """
import sys
def refuse(event, _):
    if event in ("socket.connect", "socket.getaddrinfo", "urllib.Request"):
        print(event)
        raise OSError(event)
sys.addaudithook(refuse)
import numpy as np, flwr_mvu
from flwr.app import *
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
client = ClientApp()
@client.train()
def train(message, context):
    [weights] = message.content["arrays"].to_numpy_ndarrays()
    arrays = ArrayRecord([weights + context.node_config["partition-id"]])
    metrics = MetricRecord({"num-examples": 1})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)
grid = flwr_mvu.LocalGrid(client, 3)
result = FedAvg(fraction_evaluate=0.0).start(grid, ArrayRecord([np.zeros(1)]), 2)
print(result.arrays.to_numpy_ndarrays()[0][0], "ray" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    mean, has_ray = done.stdout.split()
    assert float(mean) == pytest.approx(2, abs=1e-12)  # FedAvg adds in a random order.
    assert has_ray == "False"


def test_neither_side_sees_what_the_other_changes_in_place():
    kept = RecordDict({"said": ConfigRecord({"nodes": [0]})})
    seen = []

    def meddle(message, context):
        content = message.content
        seen.append((list(content["config"]["list"]), numpy(content["arrays"])["w"].sum()))
        content["config"]["list"].append(2)
        content["arrays"]["w"].data = record({"w": np.ones(4)})["w"].data
        del content["arrays"]
        kept["said"]["nodes"][0] = context.node_id
        return Message(kept, reply_to=message)

    grid = LocalGrid(client_app(handler=meddle), 2)
    shared = RecordDict({"arrays": record(MODEL), "config": ConfigRecord({"list": [1]})})
    replies = grid.send_and_receive(to_all(grid, shared))
    assert seen == [([1], 0), ([1], 0)]
    assert (shared["config"]["list"], numpy(shared["arrays"])["w"].sum()) == ([1], 0)
    assert [reply.content["said"]["nodes"] for reply in replies] == [[2], [3]]
    assert pickle.loads(pickle.dumps(shared["arrays"]["w"])) == shared["arrays"]["w"]


NAMES = st.text(max_size=3)
NUMBERS = st.integers(-(2**63), 2**63 - 1) | st.floats(allow_nan=False)
RECORDS = st.one_of(
    st.dictionaries(NAMES, NUMBERS, max_size=3).map(MetricRecord),
    st.dictionaries(NAMES, NAMES | st.binary() | st.lists(st.booleans()), max_size=3).map(
        ConfigRecord
    ),
    st.dictionaries(NAMES, st.sampled_from([0, 3, 3, 900]).map(np.zeros), max_size=4).map(record),
)


class Measured(LocalGrid):
    def replies_to(self, message):
        self.received = flowers_size(message)
        return super().replies_to(message)


@settings(max_examples=60)
@given(st.dictionaries(NAMES, RECORDS, max_size=4))
def test_the_bytes_are_those_that_flower_would_send(records):
    grid = Measured(client_app(handler=echo), 2)
    replies = grid.send_and_receive(to_all(grid, RecordDict(records)))
    assert grid.bytes_down == dict.fromkeys([2, 3], grid.received)
    assert grid.bytes_up == {each.metadata.src_node_id: flowers_size(each) for each in replies}


def test_the_bytes_of_errors_and_of_arrays_in_several_chunks_add_up():
    grid = Measured(lambda message, _: Message(Error(0, "No."), reply_to=message), 1)
    large = RecordDict({"arrays": record({"w": np.zeros(2_100_000)})})
    [first] = grid.send_and_receive(to_all(grid, large))
    [second] = grid.send_and_receive(to_all(grid, large))
    assert grid.bytes_down[2] == 2 * grid.received
    assert grid.bytes_up[2] == flowers_size(first) + flowers_size(second)


def test_pushed_messages_are_answered_once_by_their_ids():
    app = ClientApp()
    app.query("echo")(echo)
    grid = LocalGrid(app, 2)
    content = RecordDict({"config": ConfigRecord({"a": 1})})
    first, second = grid.push_messages(
        grid.create_message(content, "query.echo", node, "group") for node in (2, 3)
    )
    [reply] = grid.pull_messages([second, "unknown"])
    metadata = reply.metadata
    assert (metadata.src_node_id, metadata.reply_to_message_id) == (3, second)
    assert (metadata.group_id, metadata.run_id) == ("group", grid.run.run_id)
    assert len(grid.pull_messages([first, second])) == 1


def counting(message, context):
    counts = context.state.setdefault("counts", MetricRecord({"calls": 0}))
    counts["calls"] += 1
    if "fail" in message.content:
        raise KeyError("a secret")
    return Message(RecordDict({"counts": counts}), reply_to=message)


def calls(grid):
    return [reply.content["counts"]["calls"] for reply in grid.send_and_receive(to_all(grid))]


def test_a_failure_is_an_error_reply_with_a_traceback_and_leaves_the_state_as_it_was(caplog):
    grid = LocalGrid(client_app(handler=counting), 2)
    assert calls(grid) == [1, 1]
    replies = grid.send_and_receive(to_all(grid, RecordDict({"fail": ConfigRecord()})))
    assert [(each.error.code, "a secret" in each.error.reason) for each in replies] == [
        (2, True)
    ] * 2
    assert caplog.text.count('raise KeyError("a secret")') == 1
    assert {node: type(each) for node, each in grid.failures.items()} == {2: KeyError, 3: KeyError}
    assert calls(grid) == [2, 2]


@pytest.mark.parametrize("handler", [lambda message, _: None, lambda message, _: message])
def test_a_handler_that_returns_no_reply_has_failed(handler):
    grid = LocalGrid(client_app(handler=handler), 1)
    [reply] = grid.send_and_receive(to_all(grid))
    assert "reply_to=message" in reply.error.reason


def test_each_app_begins_with_an_empty_state_and_a_new_run():
    grid = LocalGrid(client_app(handler=counting), 1, {"key": 5})
    seen = []
    for _ in range(2):
        grid.run_app(lambda grid, context: seen.append((calls(grid), calls(grid), context)))
    assert [each[:2] for each in seen] == [([1], [2])] * 2
    assert seen[0][2].run_id != seen[1][2].run_id == grid.contexts[2].run_id
    assert seen[0][2].run_config == {"key": 5}


def test_threads_share_a_grid_and_grids_share_a_process():
    grids = [LocalGrid(client_app(handler=counting), 1) for _ in range(2)]
    with ThreadPoolExecutor(4) as pool:
        counted = list(pool.map(calls, grids * 20))
    assert sorted(counted[::2]) == sorted(counted[1::2]) == [[n] for n in range(1, 21)]


def test_a_node_that_waits_for_its_turn_does_not_find_its_message_expired(monkeypatch):
    hours = count(time.time(), step=3600)

    class Slow(LocalGrid):
        def replies_to(self, message):
            replies = super().replies_to(message)
            later = next(hours)
            monkeypatch.setattr(time, "time", lambda: later)
            return replies

    grid = Slow(client_app(MVUMod()), 4, RUN)
    result = private().start(grid, record(MODEL), 1, timeout=60)
    assert result.train_metrics_clientapp[1]["mvu-payloads"] == 4


@pytest.mark.usefixtures("outside_a_simulation")
def test_only_nodes_without_an_operators_keys_are_simulated():
    seen = []

    def look(message, context):
        seen.append((is_simulated(context.node_config), is_under_a_local_grid(context.node_config)))
        return echo(message, context)

    grid = LocalGrid(look, [{}, {"mvu-epsilon": 1.0}, {"mvu-ledger": "/ledger.db"}])
    grid.send_and_receive(to_all(grid))
    assert seen == [(True, True), (False, False), (False, False)]
    assert not is_simulated({})


def test_a_real_node_keeps_its_limit_over_grids_and_also_without_ledgers(tmp_path):
    config = RUN | {"mvu-allow-noisy": True}
    nodes = [{"mvu-epsilon": 8.0, "mvu-ledger": str(tmp_path / f"{n}.db")} for n in range(2)]
    with trial():
        private(config).start(LocalGrid(client_app(MVUMod()), nodes, config), record(MODEL), 3)
        with pytest.raises(RuntimeError, match="out of privacy budget"):
            private(config).start(LocalGrid(client_app(MVUMod()), nodes, config), record(MODEL), 3)


def test_without_ledgers_a_checkpoint_is_neither_read_nor_written(tmp_path):
    checkpoint = tmp_path / "server.npz"
    checkpoint.write_bytes(b"Not to be touched.")
    config = RUN | {"mvu-checkpoint": str(checkpoint)}
    strategy = private(config)
    grid = LocalGrid(client_app(MVUMod(ledger=tmp_path / "ledger.db")), 2, config)
    with trial(), ThreadPoolExecutor(1) as thread:
        thread.submit(strategy.start, grid, record(MODEL), 3).result()
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"Not to be touched."]


class Older(NumPyClient):
    def fit(self, parameters, config):
        return [array + 1 for array in parameters], 1, {}


def older_server(wrap=lambda inner, config: inner, **options):
    def server_fn(context):
        inner = older.FedAvg(
            fraction_evaluate=0.0,
            initial_parameters=ndarrays_to_parameters([np.zeros(4)]),
            evaluate_fn=lambda number, arrays, _: (np.float32(0.5), {"sum": arrays[0].sum()}),
            **options,
        )
        strategy = wrap(inner, context.run_config)
        return ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=3))

    return ServerApp(server_fn=server_fn)


def older_grid(*mods):
    return LocalGrid(ClientApp(lambda context: Older().to_client(), list(mods)), 3, RUN)


def test_the_older_api_runs_and_lists_its_result():
    built = []

    def wrap(inner, config):
        built.append(LegacyMVUStrategy.from_run_config(inner, config))
        assert built[0].epsilon == 0
        return built[0]

    grid = older_grid(MVUMod())
    grid.run_app(older_server(wrap))
    [run] = grid.results
    last = run.result.train_metrics_clientapp[3]
    assert 7.8 < run.epsilon == built[0].epsilon == last["mvu-epsilon"] <= 8
    assert last["mvu-payloads"] == 3
    [weights] = run.result.arrays.to_numpy_ndarrays()
    assert dict(run.result.evaluate_metrics_serverapp[3]) == {"loss": 0.5, "sum": weights.sum()}


@pytest.mark.parametrize(
    "start",
    [
        lambda grid: FedAvg(min_available_nodes=5).start(grid, record(MODEL)),
        lambda grid: private(min_available_nodes=5).start(grid, record(MODEL)),
        lambda grid: private(min_train_nodes=5).start(grid, record(MODEL)),
        lambda grid: MVUStrategy.from_run_config(FedAvg(min_evaluate_nodes=5), RUN).start(
            grid, record(MODEL)
        ),
        lambda grid: grid.run_app(older_server(min_available_clients=5)),
        lambda grid: grid.run_app(
            older_server(LegacyMVUStrategy.from_run_config, min_available_clients=5)
        ),
    ],
)
def test_a_strategy_that_wants_more_nodes_fails_at_once(start):
    grid = older_grid(MVUMod())
    with pytest.raises(RuntimeError, match=r"has 3 nodes, and the strategy waits for 5"):
        start(grid)
    assert not grid.bytes_down


def test_an_apps_own_wait_ends_but_a_slow_run_goes_on(monkeypatch):
    seconds = count(step=60)
    clock = SimpleNamespace(monotonic=lambda: next(seconds))
    monkeypatch.setattr("flwr_mvu.flower.waiting.time", clock)
    grid = LocalGrid(client_app(), 1)
    for _ in range(10):
        [node] = grid.get_node_ids()
        grid.send_and_receive([Message(RecordDict({"arrays": record(MODEL)}), node, "train")])

    def wait():
        for _ in range(100):
            grid.get_node_ids()

    with pytest.raises(RuntimeError, match="waits for more"):
        wait()


def test_a_crowd_that_fails_fills_no_log(caplog):
    grid = LocalGrid(client_app(MVUMod(), handler=raising(KeyError("my bug"))), 150, RUN)
    with caplog.at_level(logging.INFO, "flwr"), pytest.raises(RuntimeError, match="nothing was"):
        private().start(grid, record(MODEL), 1)
    assert "my bug" in caplog.text
    assert "dropped 130 more" in caplog.text
    assert len(caplog.records) < 60


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((None, 2), "must be a ClientApp"),
        ((ServerApp(), 2), "must be a ClientApp"),
        ((add_one, 0), "from 1 to"),
        ((add_one, []), "from 1 to"),
        ((add_one, 10**12), "from 1 to"),
        ((add_one, 2.5), "whole number"),
        ((add_one, True), "whole number"),
        ((add_one, "10"), "whole number"),
        ((add_one, RUN), "whole number"),
        ((add_one, [1, 2]), "Each node config"),
        ((add_one, 2, "mvu-epsilon=1"), "run_config must"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        LocalGrid(*arguments)


def test_nothing_is_sent_if_one_message_has_no_node():
    grid = LocalGrid(client_app(), 2)
    with pytest.raises(ValueError, match="no node 0"):
        grid.send_and_receive([*to_all(grid), Message(RecordDict(), 0, "train")])
    assert not grid.bytes_down


def test_epsilon_follows_the_metric_through_a_run_and_a_resume(tmp_path):
    config = RUN | {"mvu-checkpoint": str(tmp_path / "server.npz")}
    grid = LocalGrid(client_app(MVUMod()), 2, config)
    seen = []

    def run(rounds):
        strategy = private(config)
        seen.append(strategy.epsilon)
        strategy.start(
            grid, record(MODEL), rounds, evaluate_fn=lambda *_: seen.append(strategy.epsilon)
        )

    run(2)
    run(3)
    history = grid.results[1].result.train_metrics_clientapp
    first, second, third = (metrics["mvu-epsilon"] for metrics in history.values())
    assert 0 < first < second < third <= 8
    assert seen == [0, 0, first, second, second, second, third]
    assert [each.epsilon for each in grid.results] == [second, third]


def test_a_subclass_is_built_around_the_run_configs_plan():
    class Noting(MVUStrategy):
        def __init__(self, strategy, mechanism, **more):
            super().__init__(strategy, mechanism, **more)
            self.noted = self.plan

    strategy = Noting.from_run_config(FedAvg(), RUN)
    assert strategy.noted is strategy.plan
    budget = Budget(8)
    assert Noting(FedAvg(), MVUMechanism.for_budget(budget), budget=budget).noted.budget == budget


def test_a_run_without_noise_keeps_its_schedule_resumes_and_saves_valid_json(tmp_path, caplog):
    config = {"mvu-mechanism": "none", "mvu-reports": 2, "mvu-checkpoint": str(tmp_path / "c.npz")}
    grid = LocalGrid(client_app(MVUMod()), 2, config)
    assert private(config).epsilon == 0
    private(config).start(grid, record(MODEL), 1)
    assert private(config).epsilon == math.inf
    result = private(config).start(grid, record(MODEL), 5)
    assert numpy(result.arrays)["w"] == pytest.approx([1.0] * 4)  # Two steps of the clip norm.
    assert "nothing is private" in caplog.text

    config |= {"mvu-checkpoint": "", "output": str(tmp_path), "num-nodes": 2}
    config |= {"step-size": 1.0, "momentum": 0.0, "evaluate-every": 1}
    run_sgd(grid, config, record(MODEL), lambda _: 1.0)
    saved = json.loads((tmp_path / "metrics.json").read_text(), parse_constant=pytest.fail)
    assert saved["epsilon"] is saved["rounds"][-1]["mvu-epsilon"] is None


def test_the_guides_examples_run():
    names = {}
    for code in re.findall(r"(?s)```py\n(.*?)```", (ROOT / "docs/guide.md").read_text("utf-8")):
        exec(code, names)
    names["test_the_app_learns_within_its_budget"]()
