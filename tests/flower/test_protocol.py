"""The protocol's version, and the codes and values that a refusal carries."""

import time

import pytest
from flwr.app import ConfigRecord

from flwr_mvu import GaussianMechanism, MVUMod
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import PROTOCOL_VERSION, Request, protocol_fault
from flwr_mvu.protocol.refusals import Refusal, RefusalCode, read_refusal
from tests.flower.fakes import context, never_called, request

MECHANISM = GaussianMechanism(9.0)


def send(config, where):
    message = request()
    message.content["config"] = ConfigRecord(config)
    return MVUMod(MECHANISM)(message, where, never_called)


@pytest.mark.parametrize(
    "config",
    [
        {"mvu-hello": 2, "mvu-run": "run", "mvu-plan": '{"training": 1}'},
        {"mvu-public-seed": 1, "mvu-reads-spend": 1},
        {"mvu-protocol": PROTOCOL_VERSION + 1, "mvu-batch": "of a later form"},
    ],
)
def test_a_server_of_another_protocol_is_told_the_cure_before_any_spend(config, tmp_path):
    ledger = tmp_path / "spend.db"
    reply = send(config, context(mvu_epsilon=9.0, mvu_ledger=str(ledger)))
    refusal = read_refusal(reply.error.reason)
    assert refusal.code == RefusalCode.OTHER_PROTOCOL
    assert "same version of flwr-mvu" in refusal.text
    assert refusal.is_free
    assert refusals.will_repeat(reply.error.reason)
    assert not ledger.exists()


def test_the_answer_to_a_hello_shows_the_nodes_protocol():
    said = dict(send(Request(hello=1).to_config(), context()).content["mvu"])
    assert not protocol_fault(said)
    assert "same version of flwr-mvu" in protocol_fault(said | {"protocol": PROTOCOL_VERSION + 1})
    del said["protocol"]
    assert "same version of flwr-mvu" in protocol_fault(said)


@pytest.mark.parametrize("code", RefusalCode)
def test_a_refusal_arrives_whole_whether_it_is_returned_or_raised(code):
    spent = MECHANISM.cost(3)
    sent = Refusal("it lacks mods=[...], see mvu-code:expired", code, spent=spent, key=b"\0key")
    wrapped = f"Traceback:\n<class 'Exception'>:<{sent.to_exception()!r}>"
    for reason in (sent.to_reason(), wrapped):
        found = read_refusal(reason)
        assert (found.text, found.code, found.key) == (sent.text, code, sent.key)
        assert found.spent.epsilon(1e-5) == spent.epsilon(1e-5)


@pytest.mark.parametrize("ending", ["", " mvu-code:of-a-later-version"])
def test_a_refusal_without_a_known_code_is_not_taken_for_free(ending):
    reason = f"flwr-mvu: something is wrong.{ending}"
    assert not read_refusal(reason).is_free
    assert refusals.explained(reason) == f"something is wrong. {refusals.SAME_VERSION}"


def test_damaged_values_are_dropped_and_the_code_stays():
    found = read_refusal("flwr-mvu: no. mvu-code:out-of-budget mvu-spend:W10= mvu-key:xyz")
    assert (found.code, found.spent, found.key) == (RefusalCode.OUT_OF_BUDGET, None, b"")


@pytest.mark.parametrize("part", ["flwr-mvu: [", " mvu-spend:x", "query"])
def test_a_long_and_repetitive_error_is_read_quickly(part):
    began = time.process_time()
    assert refusals.explained(part * 20_000)
    assert time.process_time() - began < 1
