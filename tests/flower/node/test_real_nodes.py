"""What a real node does with no setting beyond its limit, and what a simulated one keeps."""

import contextvars
import copy
import hashlib
import re
import tomllib
from collections import OrderedDict

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.clientapp.mod import arrays_size_mod, message_size_mod
from flwr.serverapp.strategy import FedAvg
from torch import nn
from torch.utils.data import TensorDataset

from flwr_mvu import (
    Budget,
    GaussianMechanism,
    MVUMod,
    MVUStrategy,
    example_gradients_reply,
    example_level_reply,
)
from flwr_mvu.accounting.ledger import read_ledger, read_runs
from flwr_mvu.flower import simulation
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import Request
from tests.flower.fakes import (
    Grid,
    add_one,
    client_app,
    context,
    never_called,
    node_config_of,
    payloads,
    request,
)

RUN = {"mvu-epsilon": 1.0, "mvu-rounds": 2}
SILO = RUN | {"mvu-examples": 1000}
SILO_LIMIT = {"mvu_epsilon": 1.0, "mvu_adjacency": "add-remove"}
ONE_REPORT = GaussianMechanism.for_budget(Budget(1), 1)


def reports(ledger):
    accounts = read_ledger(ledger).values() if ledger.exists() else []
    return sum(entry.reports for account in accounts for entry in account.values())


def exact_loss(message, _):
    return Message(RecordDict({"metrics": MetricRecord({"loss": 0.25})}), reply_to=message)


@pytest.mark.parametrize("key", ["mvu-ledger", "mvu-epsilon", "mvu-key", "mvu-members"])
def test_an_operators_key_makes_a_node_real_even_beside_the_strategy(key):
    assert simulation.is_simulated({"partition-id": 0})
    assert not simulation.is_simulated({"partition-id": 0, key: "x"})


@pytest.mark.usefixtures("outside_a_simulation")
def test_to_build_a_strategy_does_not_make_a_node_simulated():
    MVUStrategy.from_run_config(FedAvg(), RUN)
    assert not simulation.is_simulated({"partition-id": 0, "num-partitions": 2})


@pytest.mark.parametrize("kind", ["evaluate", "query"])
def test_only_the_operator_lets_exact_metrics_leave(kind):
    asks_for_them = {"mvu-block-metrics": False}
    real = context(run_config=asks_for_them, mvu_epsilon=1.0)
    refusal = MVUMod()(request(kind=kind), real, never_called).error.reason
    assert "mvu-block-metrics=false in the node config" in refusal
    for where in (context(mvu_epsilon=1.0, mvu_block_metrics=False), context()):
        assert MVUMod()(request(kind=kind), where, exact_loss).content["metrics"]["loss"] == 0.25


@pytest.mark.usefixtures("outside_a_simulation")
@pytest.mark.parametrize(
    ("mod", "config"),
    [
        (MVUMod(), {}),
        (MVUMod(ledger="spend.db"), {}),
        (MVUMod(), {"mvu-epsilon": 1.0}),
        (MVUMod(), {"mvu-epsilon": 1.0, "mvu-ledger": "spend.db"}),
        (MVUMod(), {"mvu-ledger": "~/spend.db"}),
        (MVUMod(ONE_REPORT, Budget(1)), {}),
        (MVUMod(ONE_REPORT, Budget(1), ledger="spend.db"), {}),
        (MVUMod(ONE_REPORT, ledger="~/spend.db"), {}),
    ],
)
def test_without_a_limit_and_a_lasting_ledger_the_log_has_a_line_that_works(
    mod, config, tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    mod, where = copy.copy(mod), context(run_config=RUN)
    where.node_config = config
    for kind in ("train", "evaluate"):
        refusal = mod(request(kind=kind), where, never_called).error.reason
        assert "must add" in refusal
        assert str(tmp_path) not in refusal
    assert not list(tmp_path.iterdir())

    line = re.search(r"--node-config '(.*)'", caplog.text)[1]
    where.node_config = config | tomllib.loads(line.replace(" mvu-", "\nmvu-"))
    assert payloads(mod(request(), where, add_one))


@pytest.mark.usefixtures("outside_a_simulation")
def test_a_budget_in_code_is_a_limit_that_no_run_config_lifts(tmp_path):
    mod, replies = MVUMod(ONE_REPORT, Budget(1), ledger=tmp_path / "spend.db"), []
    for run in range(5):
        where = context(run_config={"mvu-on-top": True})
        where.run_id = run
        replies.append(mod(request(), where, add_one).has_content())
    assert replies == [True, False, False, False, False]


@pytest.mark.usefixtures("outside_a_simulation")
@pytest.mark.parametrize("oldest", [90, 110])
def test_a_node_whose_limit_is_in_code_hides_a_failure_that_a_row_decides(oldest, tmp_path):
    def handler(message, _):
        def gradient(weights, age):
            return {"w": np.log(np.maximum(age - weights["w"], 0))}

        with np.errstate(divide="ignore"):
            return example_gradients_reply(message, gradient, [30.0, oldest])

    mechanism = GaussianMechanism.for_budget(Budget(1), 1, adjacency="add-remove", batch_size=2)
    mod = MVUMod(mechanism, Budget(1), ledger=tmp_path / "spend.db")
    assert payloads(mod(request({"w": np.full(1, 100.0)}), context(), handler))
    assert reports(tmp_path / "spend.db") == 1


def logging_mod(message, where, call_next):
    return call_next(message, where)


def named_like_flowers(message, where, call_next):
    return call_next(message, where)


named_like_flowers.__name__ = "message_size_mod"


@pytest.mark.parametrize("outer", [logging_mod, named_like_flowers])
def test_a_real_node_refuses_an_unknown_mod_around_its_own(outer, tmp_path):
    app, ledger = client_app(outer, MVUMod(), handler=never_called), tmp_path / "spend.db"
    where = context(run_config=RUN, mvu_epsilon=1.0, mvu_ledger=str(ledger))
    try:
        refusal = app(request(), where).error.reason
    except refusals.Refusal as raised:
        refusal = str(raised)
    assert f"{outer.__name__} runs around MVUMod" in refusal
    assert reports(ledger) == 0
    assert payloads(client_app(outer, MVUMod())(request(), context(run_config=RUN)))


def test_harmless_mods_around_it_and_any_mod_inside_it_pass():
    app = client_app(message_size_mod, arrays_size_mod, MVUMod(), logging_mod)
    assert payloads(app(request(), context(run_config=RUN, mvu_epsilon=1.0)))


def test_a_real_node_refuses_a_handler_that_the_mod_does_not_see():
    app = ClientApp()
    app.train(mods=[MVUMod()])(never_called)
    app.evaluate()(exact_loss)
    where = context(run_config=RUN, mvu_epsilon=1.0, mvu_block_metrics=False)
    assert "evaluate.default" in app(request(), where).error.reason


def layers(**named):
    return nn.Sequential(OrderedDict(named))


def tied():
    model = layers(first=nn.Linear(4, 4), second=nn.Linear(4, 4))
    model.second.weight = model.first.weight
    return model


def half_frozen():
    return layers(body=nn.Linear(4, 4).requires_grad_(False), head=nn.Linear(4, 2))


class Silos(Grid):
    """Two real nodes with a torch model, which count the calls of their handler."""

    def __init__(self, folder, build, config=SILO, handler=None):
        self.build, self.config, self.calls = build, config, 0
        self.ledgers = [folder / f"{node}.db" for node in range(2)]
        super().__init__([client_app(MVUMod(), handler=handler or self.train)] * 2, config)
        for where, ledger in zip(self.contexts.values(), self.ledgers, strict=True):
            where.node_config = node_config_of(**SILO_LIMIT, mvu_ledger=str(ledger))

    def train(self, message, _):
        self.calls += 1
        data = TensorDataset(torch.randn(20, 4), torch.arange(20) % 2)
        return example_level_reply(message, self.build(), nn.CrossEntropyLoss(), data)

    def run(self, first=None):
        strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), self.config)
        self.first = ArrayRecord((first or self.build()).state_dict())
        return strategy.start(self, self.first, 2)


@pytest.mark.parametrize(
    ("build", "first", "cure"),
    [
        (lambda: layers(a=nn.Linear(4, 2), b=nn.BatchNorm1d(2)), None, "Use GroupNorm"),
        (
            lambda: layers(a=nn.Linear(4, 2), b=nn.InstanceNorm1d(1, track_running_stats=True)),
            None,
            "track_running_stats=False",
        ),
        (half_frozen, None, r'Add "body\.\*" to mvu-exclude'),
        (tied, layers(first=nn.Linear(4, 4), second=nn.Linear(4, 4)), "to mvu-tied"),
        (lambda: nn.Linear(4, 2), nn.Linear(4, 3), "Build the same model"),
        (lambda: nn.Linear(5, 2), None, "cannot run on rows"),
        (lambda: layers(a=nn.Linear(4, 3), b=nn.Linear(2, 2)), None, "cannot run on rows"),
    ],
)
def test_what_fails_for_the_model_alone_stops_the_run_and_adds_to_no_ledger(
    build, first, cure, tmp_path
):
    silos = Silos(tmp_path, build)
    for _ in range(2):  # The second meets the same state, so no handler runs again.
        with pytest.raises(RuntimeError, match=f"nothing was trained.*{cure}") as failure:
            silos.run(first)
        assert "may have spent" not in str(failure.value)
    assert silos.calls == 2
    assert [(read_ledger(each), read_runs(each)) for each in silos.ledgers] == [({}, [])] * 2


def test_the_cure_for_frozen_layers_leaves_them_as_they_are(tmp_path):
    silos = Silos(tmp_path, half_frozen, SILO | {"mvu-exclude": "body.*"})
    trained = silos.run().arrays
    assert [name for name in trained if trained[name].data == silos.first[name].data] == [
        "body.weight",
        "body.bias",
    ]


def test_a_refusal_takes_back_its_own_charge_and_no_earlier_one(tmp_path):
    Silos(tmp_path, lambda: nn.Linear(4, 2), SILO | {"mvu-rounds": 4}).run()
    with pytest.raises(RuntimeError, match="Build the same model"):
        Silos(tmp_path, lambda: nn.Linear(1, 5), SILO | {"mvu-rounds": 4}).run(nn.Linear(4, 2))
    assert reports(tmp_path / "0.db") == 2


def test_once_a_row_is_read_no_refusal_is_free(tmp_path):
    def two_replies(message, _):
        silos.train(message, _)
        return example_level_reply(message, nn.BatchNorm1d(4), nn.MSELoss(), [])

    silos = Silos(tmp_path, lambda: nn.Linear(4, 2), handler=two_replies)
    assert silos.run().train_metrics_clientapp[2]["mvu-payloads"] == 2
    assert reports(tmp_path / "0.db") == 2


@pytest.mark.parametrize("exclude", ["", "body.*"])
def test_frozen_layers_in_a_clients_own_training_loop_are_refused(exclude, tmp_path):
    def own_loop(message, _):
        arrays = message.content["arrays"]
        model = half_frozen()
        model.body.load_state_dict(nn.Linear(4, 4).state_dict())  # As a pretrained one is built.
        model.load_state_dict(arrays.to_torch_state_dict())
        return Message(RecordDict({"arrays": arrays}), reply_to=message)

    silos = Silos(tmp_path, half_frozen, RUN | {"mvu-exclude": exclude}, own_loop)
    if exclude:
        silos.run()
    else:
        with pytest.raises(RuntimeError, match=r'Add "body\.\*" to mvu-exclude'):
            silos.run()
    assert reports(tmp_path / "0.db") == (2 if exclude else 0)


class Crash(BaseException):
    """It ends the process, as a kill would."""


def crashing(message, _):
    raise Crash


def named_request(arrays=None, name="1", **config):
    message = request(arrays)
    told = Request(public_seed=1, batch=-1, run="run", request=name).to_config()
    message.content["config"] = ConfigRecord(told | config)
    return message


def test_a_crash_is_charged_and_only_the_very_same_message_is_finished_for_free(tmp_path):
    ledger = tmp_path / "spend.db"
    where = context(run_config=RUN, mvu_epsilon=1.0, mvu_ledger=str(ledger))
    for _ in range(2):
        with pytest.raises(Crash):
            MVUMod()(named_request(), where, crashing)
    assert reports(ledger) == 1

    for other in (named_request({"w": np.ones(3)}), named_request(rate=2)):
        assert "already answered" in MVUMod()(other, where, never_called).error.reason
    finished = MVUMod()(named_request(), where, add_one).content["mvu"]
    assert finished["reports"] == 0
    assert dict(MVUMod()(named_request(), where, never_called).content["mvu"]) == dict(finished)
    assert reports(ledger) == 1


def test_a_cheap_receipt_buys_no_dear_payload(tmp_path):
    node = {"mvu_epsilon": 4.0, "mvu_ledger": str(tmp_path / "spend.db")}
    cheap = {"mvu-epsilon": 0.05, "mvu-rounds": 1, "mvu-on-top": True, "mvu-mechanism": "gaussian"}
    with pytest.raises(Crash):
        MVUMod()(named_request(), context(run_config=cheap, **node), crashing)
    dear = context(run_config=cheap | {"mvu-epsilon": 3.0}, **node)
    assert "already answered" in MVUMod()(named_request(), dear, never_called).error.reason


@pytest.mark.parametrize(
    ("weight", "loss", "targets"),
    [
        (np.nan, nn.BCELoss(), torch.ones(1, 1)),  # The server's weights make it raise.
        (0.0, nn.NLLLoss(), torch.tensor([0.0])),  # One blank cell has made floats of the labels.
    ],
)
def test_neither_the_weights_nor_a_columns_type_makes_a_failure_free(weight, loss, targets):
    def handler(message, _):
        model = layers(a=nn.Linear(1, 1, bias=False), b=nn.Sigmoid())
        return example_level_reply(message, model, loss, TensorDataset(torch.ones(1, 1), targets))

    message = request({"a.weight": np.full((1, 1), weight, np.float32)})
    assert payloads(MVUMod()(message, context(run_config=SILO, **SILO_LIMIT), handler))


def test_two_processes_with_one_message_send_the_same_bytes_for_one_charge(tmp_path):
    ledger, rival = tmp_path / "spend.db", []
    where = context(run_config=RUN, mvu_epsilon=1.0, mvu_ledger=str(ledger))

    def overtaken(message, _):
        rival.append(contextvars.Context().run(MVUMod(), named_request(), where, add_one))
        return add_one(message, _)

    assert payloads(MVUMod()(named_request(), where, overtaken)) == payloads(rival[0])
    assert reports(ledger) == 1


def test_a_charge_that_another_process_has_answered_is_not_taken_back(tmp_path):
    ledger = tmp_path / "spend.db"
    where = context(run_config=RUN, mvu_epsilon=1.0, mvu_ledger=str(ledger))

    def overtaken_and_unfit(message, _):
        contextvars.Context().run(MVUMod(), named_request(), where, add_one)
        return example_gradients_reply(message, None, [])

    reply = MVUMod()(named_request(), where, overtaken_and_unfit)
    assert refusals.code_of(reply.error.reason) == refusals.RefusalCode.UNFINISHED
    assert reports(ledger) == 1


@pytest.mark.usefixtures("outside_a_simulation")
def test_a_real_node_never_takes_a_secure_sums_keys_from_the_server():
    where = context(run_config=SILO | {"mvu-secure-sum": True}, **SILO_LIMIT)
    assert "only with mvu-key" in MVUMod()(request(), where, never_called).error.reason
    where.node_config = {}
    assert "needs a limit" in MVUMod()(request(), where, never_called).error.reason


def test_a_receipt_in_its_stored_format_pays_for_the_message_of_a_resumed_run(
    tmp_path, monkeypatch
):
    def stored_receipt(message, charge):
        """As ledgers hold it."""
        paid_for = charge.report.scheme, charge.report.cost.to_text(), charge.plan.signature
        array = message.content["arrays"]["w"]
        parts = [
            repr((paid_for, "train")).encode(),
            repr(("arrays", "w", "float64", (3,), len(array.data))).encode(),
            array.data,
            b"('config', 'mvu-batch', -1)('config', 'mvu-protocol', 1)",
            b"('config', 'mvu-public-seed', 1)('config', 'mvu-request', '1')",
            b"('config', 'mvu-run', 'run')('arrays', ['w'])",
        ]
        return hashlib.sha512(b"".join(parts)).hexdigest()

    ledger = tmp_path / "spend.db"
    where = context(run_config=RUN, mvu_epsilon=1.0, mvu_ledger=str(ledger))
    with monkeypatch.context() as patched:
        patched.setattr("flwr_mvu.flower.node.prepare._receipt", stored_receipt)
        with pytest.raises(Crash):
            MVUMod()(named_request(), where, crashing)
    assert payloads(MVUMod()(named_request(), where, add_one))
    assert reports(ledger) == 1
