"""What a failure tells the server, and what the operator is told."""

import logging

import numpy as np
import pytest
import torch
from flwr.app import Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import nn

from flwr_mvu import Budget, GaussianMechanism, MVUMod, example_level_reply
from flwr_mvu.protocol.refusals import Refusal
from tests.flower.fakes import add_one, answer, context, never_called, payloads, raising, request
from tests.per_example.probe import model_request, quiet, sum_of

QUIET = GaussianMechanism(0.005)
LIMIT = {"mvu_epsilon": QUIET.epsilon(reports=2, dimension=3) * 1.01}


FAILING = [
    raising(ValueError("patient 42")),
    raising(Refusal("patient 42")),
    raising(SystemExit("patient 42")),
    lambda message, _: answer(message, {"w": np.ones(42)}),
    lambda message, _: None,
]


@pytest.mark.parametrize("handler", FAILING)
@pytest.mark.parametrize("config", [LIMIT, {"mvu_hide_failures": True}])
def test_a_hidden_failure_is_a_charged_payload_of_zero(handler, config, caplog):
    mod, where = MVUMod(QUIET, Budget(LIMIT["mvu_epsilon"])), context(**config)
    for _ in range(2):
        [payload] = payloads(mod(request(), where, handler))
        assert QUIET.decode(payload, dimension=3) == pytest.approx(np.zeros(3), abs=0.04)
    assert "out of privacy budget" in mod(request(), where, never_called).error.reason
    assert "hidden from the server" in caplog.text


@pytest.mark.parametrize("handler", FAILING)
@pytest.mark.parametrize("config", [{}, LIMIT | {"mvu_hide_failures": False}])
def test_a_shown_failure_is_an_error_without_the_handlers_text(handler, config):
    reason = MVUMod(QUIET)(request(), context(**config), handler).error.reason
    assert "42" not in reason


def test_an_example_that_raises_adds_nothing(caplog):
    model, loss = nn.Linear(2, 3), nn.CrossEntropyLoss()
    good = [(torch.tensor([1.0, index]), index % 3) for index in range(9)]
    expected = sum_of(model, loss, good)
    assert sum_of(model, loss, [*good, (torch.ones(2), 7)]) == pytest.approx(expected, abs=0.002)
    assert "1 of 10 examples failed" in caplog.text
    assert "out of bounds" in caplog.text


@pytest.mark.parametrize("hidden", [True, False])
def test_huge_weights_cannot_probe_a_feature_through_the_kind_of_reply(hidden):
    """BCELoss raises on the NaN of inf - inf, which arises just when the feature is over 1."""
    model = nn.Sequential(nn.Linear(1, 2, bias=False), nn.Linear(2, 1, bias=False), nn.Sigmoid())
    model[0].weight.data.fill_(3.4e38)
    model[1].weight.data = torch.tensor([[1.0, -1.0]])

    def reply(feature):
        data = [(torch.tensor([feature]), torch.ones(1))]
        return MVUMod(quiet())(
            model_request(model),
            context(mvu_hide_failures=hidden),
            lambda message, _: example_level_reply(message, model, nn.BCELoss(), data),
        )

    assert reply(1e-30).has_content()
    assert reply(2.0).has_content() == hidden
    assert hidden or "Every example failed" in reply(2.0).error.reason


def test_a_hidden_failure_after_the_sum_does_not_erase_it():
    model = nn.Linear(2, 1, bias=False)

    def handler(message, _):
        example_level_reply(message, model, lambda out, _: out, [(torch.tensor([0.6, 0]), 0)])
        raise ValueError

    reply = MVUMod(quiet())(model_request(model), context(mvu_hide_failures=True), handler)
    decoded = quiet().decode(payloads(reply)[0], dimension=2)
    assert decoded == pytest.approx([-0.6, 0], abs=0.002)


@pytest.mark.parametrize("kind", ["evaluate", "query.custom", "get_properties"])
def test_blocked_metrics_are_refused_before_the_handler_runs(kind):
    where = context(mvu_block_metrics=True)
    assert "blocks metrics" in MVUMod(QUIET)(request(kind=kind), where, never_called).error.reason


def evaluate(message, _):
    return Message(RecordDict({"m": MetricRecord({"loss": 0.5})}), reply_to=message)


def test_a_mod_on_one_handler_cannot_promise_to_block_metrics(caplog):
    app = ClientApp()
    app.train(mods=[MVUMod(QUIET)])(add_one)
    app.evaluate()(evaluate)
    assert "evaluate.default" in app(request(), context(mvu_block_metrics=True)).error.reason
    assert app(request(), context()).has_content()
    app.train("raw")(add_one)
    assert "train.raw" in app(request(), context(**LIMIT)).error.reason


def test_a_mod_on_every_handler_or_inside_the_apps_own_mod_can():
    each, wrapped = ClientApp(), ClientApp(mods=[lambda *call: MVUMod(QUIET)(*call)])
    for app, mods in ((each, lambda: [MVUMod(QUIET)]), (wrapped, list)):
        app.train(mods=mods())(add_one)
        app.evaluate(mods=mods())(evaluate)
        assert app(request(), context(mvu_block_metrics=True)).has_content()


def test_the_node_says_once_what_is_in_force(tmp_path, caplog):
    caplog.set_level(logging.INFO, "flwr")
    where = context(mvu_epsilon=1e5, mvu_ledger=str(tmp_path / "node.db"))
    for _ in range(2):
        MVUMod(QUIET)(request(), where, add_one)
    [line] = [each for each in caplog.messages if "node's limit" in each]
    assert "epsilon 100000 at delta 1e-05, with replace adjacency" in line
    assert f"{tmp_path / 'node.db'}, chosen by the node config" in line
    MVUMod(QUIET)(request(), context(), add_one)
    assert "is simulated" in caplog.text


def test_a_path_that_backslashes_have_mangled_is_refused(tmp_path):
    path = f"{tmp_path}\temp\node.db"
    reason = MVUMod(QUIET)(request(), context(mvu_ledger=path), never_called).error.reason
    assert "forward slashes" in reason
    with pytest.raises(ValueError, match="forward slashes"):
        MVUMod(QUIET, ledger=path)
