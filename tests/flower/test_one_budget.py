"""Statistics, training and evaluation under one budget, also against a server that lies."""

import copy
import json
import secrets

import numpy as np
import pandas as pd
import pytest
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg
from sklearn.metrics import roc_auc_score

from flwr_mvu import Budget, GaussianMechanism, MVUMod, MVUStrategy, Number
from flwr_mvu.accounting.ledger import counts_for, read_ledger, read_runs
from flwr_mvu.accounting.spend import total_cost
from tests.flower.fakes import Grid, client_app, context, is_hello, never_called, raising, record
from tests.flower.node.test_failures import evaluate as exact_metrics
from tests.flower.studies import MODEL, STUDY, Study, log_odds, pairs

DEVICES = {key: value for key, value in STUDY.items() if key != "mvu-examples"}


def spent(ledger, config):
    accounts = read_ledger(ledger)
    entries = [e for name in accounts if counts_for(name, "0") for e in accounts[name].values()]
    return total_cost(entries).epsilon(config.get("mvu-delta", 1e-5), config["mvu-accountant"])


def last(history):
    return history[max(history)]


@pytest.mark.parametrize(
    "config",
    [
        STUDY,
        STUDY | {"mvu-accountant": "rdp"},
        STUDY | {"mvu-unit": "person", "mvu-batches": 2, "mvu-evaluations": 2},
        STUDY | {"mvu-mechanism": "mvu", "mvu-examples": 1},
        STUDY | {"mvu-mechanism": "mvu", "mvu-examples": 1, "mvu-accountant": "rdp"},
        DEVICES,
        DEVICES | {"mvu-delta": 0.0},
        DEVICES | {"mvu-mechanism": "discrete-gaussian", "mvu-adjacency": "zero-out"},
    ],
)
def test_all_three_fill_one_budget_and_the_server_states_the_ledgers_figure(config, tmp_path):
    study = Study(config, ledger=tmp_path / "node.db")
    assert 0 < study.statistics().epsilon < 1.5
    result = study.train()
    assert [each["mvu-payloads"] for each in result.train_metrics_clientapp.values()] == [3] * 4
    due = [2, 4] if "mvu-evaluations" in config else [4]
    assert list(result.evaluate_metrics_clientapp) == due
    truth = spent(tmp_path / "node.db", config)
    assert (2.7 if config["mvu-mechanism"] == "mvu" else 2.95) < truth <= 3  # 3 bits carry less.
    for history in (result.train_metrics_clientapp, result.evaluate_metrics_clientapp):
        assert last(history)["mvu-epsilon"] == pytest.approx(truth, rel=1e-9)
        assert last(history)["mvu-unknown-ledgers"] == 0


def test_a_study_is_right_on_nodes_with_a_limit_that_block_metrics():
    """The noise is small, and the margins are over six deviations."""
    limit = {"mvu_epsilon": 50.0, "mvu_adjacency": "add-remove", "mvu_block_metrics": True}
    study = Study(STUDY | {"mvu-epsilon": 50.0}, **limit)
    table, found = pd.concat(study.tables), study.statistics()
    assert found["age"].mean == pytest.approx(table["age"].mean(), abs=0.5)
    assert found["age"].std == pytest.approx(table["age"].std(), abs=1)
    assert found["ward"].counts["a"] == pytest.approx((table["ward"] == "a").sum(), abs=7)
    result = study.train()
    weights = {name: array.numpy() for name, array in result.arrays.items()}
    scores = np.array([log_odds(weights, x)[0] for x, _ in pairs(table)])
    metrics = result.evaluate_metrics_clientapp[4]
    assert metrics["accuracy"] == pytest.approx(((scores > 0) == table["ill"]).mean(), abs=0.02)
    assert metrics["auc"] == pytest.approx(roc_auc_score(table["ill"], scores), abs=0.025)
    assert metrics["auc-low"] < metrics["auc"] < metrics["auc-high"]
    assert metrics["auc"] > 0.8
    assert "mvu-not-private" not in metrics


def test_devices_each_count_as_one_person():
    """The index mechanism, with a deviation of 1.6 years."""
    config = {"mvu-epsilon": 4.0, "mvu-delta": 0.0, "mvu-mechanism": "auto"}
    study = Study(config | {"mvu-statistics-share": 1.0}, nodes=400, rows=3)
    study.tables[0] = pd.DataFrame({"age": [110] * 100_000})
    found = study.statistics(age=Number(0, 110))
    assert (found.count, found.nodes, found.epsilon) == (400, 400, pytest.approx(4))
    assert found["age"].mean == pytest.approx(50, abs=11)
    assert found["age"].mean.high - found["age"].mean.low < 8


def recorded(study):
    """Return the requests of a whole study, by their type."""
    requests = {}

    def listening(message, where):
        requests[message.metadata.message_type] = copy.deepcopy(message)
        return study.app(message, where)

    study.grid.apps[10] = listening
    study.statistics()
    study.train()
    return requests


@pytest.fixture(scope="module")
def requests():
    return recorded(Study(STUDY))


def ask(study, message, **changes):
    """Send a recorded message as a new request."""
    message, changes = copy.deepcopy(message), {"mvu_request": secrets.token_hex(4)} | changes
    message.content["config"].update({key.replace("_", "-"): v for key, v in changes.items()})
    return study.app(message, study.grid.contexts[10])


@pytest.mark.parametrize(("kind", "allowed"), [("query", 1), ("evaluate", 1), ("train", 4)])
@pytest.mark.parametrize("with_ledger", [False, True])
def test_a_request_past_its_share_is_refused_unread(requests, kind, allowed, with_ledger, tmp_path):
    study = Study(STUDY, ledger=tmp_path / "node.db" if with_ledger else None)
    for _ in range(allowed):
        assert ask(study, requests[kind]).has_content()
    if with_ledger:
        study.grid.contexts[10].state.clear()  # A restart.
    other = {"mvu_question": '[1, [["dose", "Number", 0, 1, 5]]]'} if kind == "query" else {}
    assert "used up its share" in ask(study, requests[kind], **other).error.reason
    assert len(study.reads) == allowed


def test_new_runs_and_false_counts_get_a_server_no_more_than_the_limit(requests, tmp_path):
    limit = {"mvu_epsilon": 3.0, "mvu_adjacency": "add-remove", "mvu_ledger": str(tmp_path / "db")}
    answered = 0
    for run_id in range(9):
        study = Study(STUDY | {"mvu-on-top": True}, run_id=run_id, **limit)
        answered += ask(study, requests["query"], mvu_counted='{"x": 99}').has_content()
    assert answered == 5
    assert spent(tmp_path / "db", STUDY) <= 3


@pytest.mark.parametrize(
    ("question", "cause"),
    [
        ([1, [[f"c{n}", "Vector", 2**20, 1] for n in range(99)]], "the limit is"),
        ([1, [["age", "Number", 0, 1, 10**9]]], "bins must be"),
        ([1, [["age", "Number", 0, float("inf"), 0]]], "finite"),
        ([1, [["age", "Category", ["a", "A"]]]], "differ by more"),
        ([1, [["age", "Category", [[1]]]]], "list of texts"),
        ([1, [["age", "eval", "1"]]], "damaged"),
        ([2, []], "damaged"),
        ([9, []], "version"),
        ("x" * 2**22, "at most"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_a_bad_question_is_refused_unread_and_costs_nothing(requests, question, cause):
    study = Study(STUDY)
    assert cause in ask(study, requests["query"], mvu_question=json.dumps(question)).error.reason
    assert not study.reads
    assert ask(study, requests["query"]).has_content()


@pytest.mark.parametrize("kind", ["query", "evaluate"])
def test_without_its_question_a_private_handler_releases_nothing(requests, kind):
    study, message = Study(STUDY), requests[kind]
    bare = Message(RecordDict({**message.content, "config": ConfigRecord()}), 10, kind)
    assert "_reply" in study.app(bare, study.grid.contexts[10]).error.reason


@pytest.mark.parametrize("kind", ["query", "evaluate"])
@pytest.mark.parametrize("handler", [raising(ValueError("patient 42")), exact_metrics])
def test_a_hidden_failure_looks_like_any_answer_and_is_charged(requests, kind, handler):
    limit = {"mvu_epsilon": 3.0, "mvu_adjacency": "add-remove"}
    usual = ask(Study(STUDY, **limit), requests[kind]).content
    where = context(run_config=STUDY, **limit)
    failed = MVUMod()(copy.deepcopy(requests[kind]), where, handler).content
    for content in (usual, failed):
        content["mvu"]["payloads"] = list(map(len, content["mvu"]["payloads"]))
        content["mvu"]["token"] = len(content["mvu"]["token"])
    assert {k: dict(v) for k, v in failed.items()} == {k: dict(v) for k, v in usual.items()}
    another = copy.deepcopy(requests[kind])
    another.content["config"]["mvu-request"] = "another"
    assert "out of privacy budget" in MVUMod()(another, where, never_called).error.reason
    shown = MVUMod()(copy.deepcopy(requests[kind]), context(run_config=STUDY), handler)
    assert "42" not in shown.error.reason


def test_nothing_leaves_if_the_ledger_cannot_be_written(requests, tmp_path):
    study = Study(STUDY, ledger=(ledger := tmp_path / "node.db"))

    class Damaging(list):
        def __getitem__(self, index):
            ledger.write_bytes(b"damaged" * 999)
            return list.__getitem__(self, index)

    study.tables = Damaging(study.tables)
    assert "cannot use its ledger" in ask(study, requests["query"]).error.reason


def test_no_answer_is_an_error_and_an_empty_one_a_warning(caplog):
    study = Study(STUDY)
    with pytest.raises(RuntimeError, match="one column named 'Age'"):
        study.statistics(Age=Number(0, 1))
    assert study.statistics().epsilon < 1.3  # The refusals have cost nothing.
    with pytest.raises(ValueError, match="in one call"):
        study.statistics(dose=Number(0, 1))
    with pytest.raises(ValueError, match="Set mvu-statistics-share"):
        Study(STUDY | {"mvu-statistics-share": 0.0}).statistics()
    for _ in range(8):  # Noise hides this once in 40 runs.
        Study(STUDY, mvu_hide_failures=True).statistics(Age=Number(0, 1))
    assert "may hold no data at all" in caplog.text


@pytest.mark.parametrize("dies_at", ["query", "train", "evaluate", None])
@pytest.mark.parametrize("with_ledger", [False, True])
def test_a_resumed_study_counts_all_and_asks_nothing_twice(dies_at, with_ledger, tmp_path):
    config = STUDY | {"mvu-checkpoint": str(tmp_path / "server.npz")}
    first = Study(config, ledger=tmp_path / "node.db")

    def dying(messages, timeout):
        replies = Grid.send_and_receive(first.grid, messages)
        if messages[0].metadata.message_type == dies_at and not is_hello(messages[0]):
            raise KeyboardInterrupt
        return replies

    first.grid.send_and_receive, means = dying, []
    try:
        means.append(first.statistics()["age"].mean)
        first.train()
    except KeyboardInterrupt:
        pass
    before = spent(tmp_path / "node.db", config)
    second = Study(config, ledger=tmp_path / ("node.db" if with_ledger else "new.db"), run_id=2)
    assert means in ([second.statistics()["age"].mean], [])
    assert bool(second.reads) == (dies_at == "query" and not with_ledger)
    result = second.train()
    stated = last(result.train_metrics_clientapp)["mvu-epsilon"]
    assert (4 in result.evaluate_metrics_clientapp) == (with_ledger or dies_at is None)
    assert max(before, 2.9) <= stated * (1 + 1e-9) <= 3 + 1e-6
    if with_ledger:
        assert stated == pytest.approx(spent(tmp_path / "node.db", config), rel=1e-9)


def test_a_run_that_stops_early_still_evaluates_its_last_model():
    study = Study(STUDY)
    configure = study.strategy.configure_train
    study.strategy.configure_train = lambda n, *rest: configure(n, *rest) if n < 3 else []
    assert list(study.train().evaluate_metrics_clientapp) == [2]


def test_an_operator_can_require_persons(tmp_path):
    node = {"mvu_epsilon": 3.0, "mvu_unit": "person"}
    with pytest.raises(RuntimeError, match="requires each person"):
        Study(STUDY, **node).statistics()
    study = Study(STUDY | {"mvu-unit": "person"}, ledger=tmp_path / "node.db", **node)
    assert study.statistics().count == pytest.approx(300, abs=80)
    assert [scheme.unit for scheme in read_ledger(tmp_path / "node.db")["0"]] == ["person"]
    with pytest.raises(RuntimeError, match="Keep to the earlier unit"):
        Study(STUDY, ledger=tmp_path / "node.db").statistics()
    study = Study(STUDY | {"mvu-unit": "person"})
    study.config.pop("mvu-unit")  # The handlers now pass no persons.
    for where in study.grid.contexts.values():
        where.run_config = STUDY | {"mvu-unit": "person"}
    with pytest.raises(RuntimeError, match="give both or neither"):
        study.statistics()


@pytest.mark.parametrize("accountant", ["tight", "rdp"])
@pytest.mark.parametrize("mechanism", ["auto", "mvu"])
def test_a_later_run_can_add_its_own_epsilon_or_take_what_is_left(accountant, mechanism, tmp_path):
    plain = {"mvu-rounds": 20, "mvu-examples": 1, "mvu-accountant": accountant}
    plain["mvu-mechanism"] = mechanism

    def run(name, **settings):
        """Return the payloads and the epsilon of a run on a node that has spent 2 of its 3."""
        node = {
            "mvu_epsilon": 3.0,
            "mvu_adjacency": "add-remove",
            "mvu_ledger": str(tmp_path / name),
        }
        Study(plain | {"mvu-epsilon": 2.0}, nodes=1, rows=3, **node).train()
        config = plain | {f"mvu-{key.replace('_', '-')}": v for key, v in settings.items()}
        history = Study(config, nodes=1, rows=3, run_id=2, **node).train().train_metrics_clientapp
        assert last(history)["mvu-epsilon"] >= spent(tmp_path / name, config) * (1 - 1e-9)
        return sum(each["mvu-payloads"] for each in history.values()), spent(
            tmp_path / name, config
        )

    with pytest.raises(
        RuntimeError, match=r"epsilon 2, and its limit is 3.*true and mvu-epsilon=1\."
    ):
        run("a", epsilon=1.0)
    assert run("b", epsilon=1.0, on_top=True) == (20, pytest.approx(2.3, abs=0.1))
    with pytest.raises(RuntimeError, match="nothing was spent"):
        run("c", epsilon=3.0)
    assert spent(tmp_path / "c", plain) <= 2
    assert run("d", epsilon=3.0, spent=2.0) == (20, pytest.approx(2.92, abs=0.08))


def test_the_setting_that_a_refusal_names_fits(tmp_path):
    node = {"mvu_epsilon": 3.0, "mvu_adjacency": "add-remove", "mvu_ledger": str(tmp_path / "db")}
    config = {
        "mvu-rounds": 1,
        "mvu-examples": 300,
        "mvu-accountant": "tight",
        "mvu-mechanism": "auto",
    }
    Study(config | {"mvu-epsilon": 2.0}, nodes=1, **node).train()
    with pytest.raises(RuntimeError) as refused:
        Study(config | {"mvu-epsilon": 3.0}, nodes=1, run_id=2, **node).train()
    epsilon = float(
        str(refused.value).split("mvu-on-top=true and mvu-epsilon=")[1].split()[0].rstrip(".")
    )
    again = Study(config | {"mvu-epsilon": epsilon, "mvu-on-top": True}, nodes=1, run_id=3, **node)
    assert 2.9 < again.train().train_metrics_clientapp[1]["mvu-epsilon"] <= 3


def test_exact_metrics_are_marked_in_the_result_and_in_the_ledger(tmp_path):
    mechanism = GaussianMechanism(9.0)
    app = client_app(MVUMod(mechanism, ledger=tmp_path / "node.db"))
    metrics = MetricRecord({"loss": 0.5, "num-examples": 7})
    app.evaluate()(lambda m, _: Message(RecordDict({"m": metrics}), reply_to=m))
    result = MVUStrategy(FedAvg(), mechanism).start(Grid([app] * 2), record(MODEL), 2)
    assert dict(result.evaluate_metrics_clientapp[2]) == {"loss": 0.5, "mvu-not-private": 1}
    assert [run.exact_replies for run in read_runs(tmp_path / "node.db")] == [2, 2]


def test_a_run_that_samples_few_nodes_names_the_setting_that_uses_its_budget(caplog):
    mechanism = GaussianMechanism.for_budget(Budget(3), reports=30)
    for fraction, warned in ((1.0, False), (0.1, True)):
        inner = FedAvg(fraction_train=fraction, fraction_evaluate=0.0)
        grid = Grid([client_app(MVUMod(mechanism))] * 20)
        MVUStrategy(inner, mechanism, Budget(3)).start(grid, record(MODEL), 30)
        assert ("set mvu-reports=3," in caplog.text) == warned


def test_a_run_may_only_evaluate():
    config = {"mvu-epsilon": 1.0, "mvu-examples": 300, "mvu-evaluation-share": 1.0}
    with pytest.raises(ValueError, match="set fraction_train=0"):
        Study(config).train(1)
    study = Study(config)
    study.inner.fraction_train = 0.0
    assert 0.99 < study.train(1).evaluate_metrics_clientapp[1]["mvu-epsilon"] <= 1


def test_lost_statistics_are_not_asked_again_past_the_budget(tmp_path):
    config = STUDY | {"mvu-statistics-share": 0.6, "mvu-accountant": "rdp"}
    config["mvu-checkpoint"] = str(tmp_path / "server.npz")
    first, second = Study(config), Study(config)
    first.grid.apps = dict.fromkeys(
        first.grid.apps, lambda m, w: first.app(m, w) if is_hello(m) else None
    )
    for study, cause in ((first, "No reply came"), (second, "no room to ask again")):
        with pytest.raises(RuntimeError, match=cause):
            study.statistics()
    assert not second.reads
