"""A server that has paid for one request cannot try another under its receipt."""

import contextlib

import numpy as np
import pytest
from flwr.app import Message

from flwr_mvu import Budget, GaussianMechanism, MVUMod, example_gradients_reply
from flwr_mvu.accounting.database import LedgerError
from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.flower.records import with_request
from flwr_mvu.protocol.messages import Request
from flwr_mvu.protocol.refusals import read_refusal
from tests.flower.fakes import client_app, context, request

MECHANISM = GaussianMechanism.for_budget(Budget(1.0))
ONE, TWO = np.ones(1), np.full(1, 2.0)


class Crash(BaseException):
    """Stands for a process that a row has killed."""


def reports_in(node):
    return [entry.reports for entry in read_ledger(node.node_config["mvu-ledger"])[""].values()]


@pytest.mark.parametrize(
    ("first", "second", "calls"),
    [
        ({"w": ONE}, {"w": ONE}, 2),
        ({"w": ONE}, {"w": TWO}, 1),
        ({"mvu-token": ONE}, {"mvu-token": TWO}, 1),
        ({"mvu-protocol": ONE}, {"mvu-protocol": TWO}, 1),
        ({"a": ONE, "b": TWO}, {"b": TWO, "a": ONE}, 1),
    ],
)
def test_after_a_crash_only_the_same_model_is_tried_again(first, second, calls):
    seen = []

    def crashing(message, _):
        seen.append(message)
        raise Crash

    app = client_app(MVUMod(MECHANISM), handler=crashing)
    node = context(mvu_epsilon=1.0)
    asked = Request(public_seed=1, run="run", request="request", batch=-1)
    for arrays in (first, second):
        with contextlib.suppress(Crash):
            app(Message(with_request(request(arrays).content, asked), 7, "train"), node)
    assert len(seen) == calls
    assert reports_in(node) == [1]


def test_a_payment_that_cannot_be_taken_back_is_not_called_free(monkeypatch):
    def full_disk(*_):
        raise LedgerError("The disk is full.")

    def unsupported(message, _):
        return example_gradients_reply(message, None, [])

    monkeypatch.setattr("flwr_mvu.flower.node.release._undo", full_disk)
    node = context(mvu_epsilon=1.0)
    reply = client_app(MVUMod(MECHANISM), handler=unsupported)(request(), node)
    assert reports_in(node) == [1]
    assert not read_refusal(reply.error.reason).is_free
