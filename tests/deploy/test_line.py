"""`flwr-mvu node` and the gateway, over TLS and a line that breaks."""

import contextlib
import gc
import random
import shutil
import threading
import time
import tracemalloc
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.support.relay import Relay
from flwr_mvu.deploy import wire
from flwr_mvu.deploy.adapter import Rejected, UnknownNode, Unreachable
from flwr_mvu.deploy.coordinator import deputy, own_nodes
from flwr_mvu.deploy.local import LocalFederation
from flwr_mvu.deploy.node import line as line_module
from flwr_mvu.deploy.node import service
from flwr_mvu.deploy.node.line import Duplicate, Line
from flwr_mvu.deploy.node.site import NodeFolder
from tests.deploy.gateway import NODE, RUN, data_in, reply_to, served, until

LARGE = random.Random(0).randbytes(400_000)


@pytest.fixture
def local(tmp_path):
    return LocalFederation(tmp_path, [{"mvu-epsilon": 1.0}] * 2)


@pytest.fixture
def gateway(local, monkeypatch):
    monkeypatch.setattr(deputy, "_IDLE_POLL_SECONDS", 0.02)
    monkeypatch.setattr(deputy, "_UPKEEP_SECONDS", 0.05)
    monkeypatch.setattr(own_nodes, "_RUN_CHECK_SECONDS", 0)
    with served(local) as gateway:
        yield gateway


def again_and_again(call, *arguments):
    for _ in range(200):
        with contextlib.suppress(Unreachable):
            return call(*arguments)
    pytest.fail("It never came through.")


def polled(line, dropped=None):
    return line.poll((), dropped).request


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.binary(max_size=9), max_size=5), st.integers(1, 12))
def test_parts_arrive_however_the_stream_is_cut(parts, step):
    stream, arrival = b"".join(map(wire.framed, parts)), wire.Arrival()
    for start in range(0, len(stream), step):
        arrival.add(stream[start : start + step])
    assert (arrival.parts, arrival.unfinished) == (parts, b"")
    assert arrival.size == wire.framed_size(parts)


def test_a_message_that_is_too_large_is_refused_at_its_length():
    with pytest.raises(ValueError, match="at most 2,000,000,000 bytes"):
        wire.Arrival().add(b"\xff" * 4)


def test_a_line_that_breaks_loses_nothing_and_carries_little_twice(gateway):
    """No message fits between two breaks, so none would arrive if it started over."""
    gateway.superlink.bundle = LARGE[::-1]
    gateway.superlink.ask(LARGE)
    with Relay(gateway.invitation.port, bytes_per_second=400_000, break_seconds=0.5) as relay:
        line = gateway.line(relay=relay)
        again_and_again(line.sign_on)
        request = again_and_again(polled, line)
        assert again_and_again(line.app_of, RUN) == (LARGE[::-1], {}, False)
        assert data_in(request, again_and_again(line.objects_of, request)) == LARGE
        again_and_again(line.push, reply_to(request, LARGE))
    assert [data_in(reply) for reply in gateway.superlink.replies] == [LARGE]
    assert relay.breaks >= 5
    # A break costs a handshake, and a record of TLS that had come in part.
    assert relay.up.bytes + relay.down.bytes < 3 * len(LARGE) + 25_000 * (relay.breaks + 1)


def test_a_round_costs_about_two_kilobytes_beside_its_content(gateway):
    with Relay(gateway.invitation.port) as relay:
        line = gateway.signed_on(relay=relay)
        for _ in range(2):  # A process's first reply takes one more call.
            before = relay.up.bytes + relay.down.bytes
            gateway.superlink.ask(bytes(5000))
            line.objects_of(request := polled(line))
            line.push(reply_to(request, bytes(5000)))
        assert 10_000 < relay.up.bytes + relay.down.bytes - before < 12_200


def test_a_poll_is_held_until_there_is_news(gateway):
    line = gateway.signed_on()
    threading.Timer(0.3, gateway.superlink.ask, [b"late"]).start()
    line.push(reply_to(polled(line)))
    threading.Timer(0.3, gateway.superlink.runs.remove, [RUN]).start()
    gateway.superlink.runs.add(4)
    assert line.poll([RUN, 4], None) == (None, [RUN])


def test_a_poll_gets_shorter_where_quiet_connections_are_cut(gateway, monkeypatch):
    monkeypatch.setattr(line_module, "_SHORTEST_HOLD_SECONDS", 0.1)
    with Relay(gateway.invitation.port) as relay:
        line = gateway.signed_on(relay=relay)
        threading.Timer(0.5, relay.break_line).start()
        with pytest.raises(Unreachable):
            polled(line)
    assert line._hold_seconds < wire.LONGEST_HOLD_SECONDS / 2


def test_a_request_is_handed_out_until_it_is_answered_or_dropped(gateway):
    line, superlink = gateway.signed_on(), gateway.superlink
    superlink.ask(b"1"), superlink.ask(b"2"), superlink.ask(b"3")
    first = polled(line)
    assert polled(line) == first
    for _ in range(2):  # As if the gateway's answer were lost.
        line.push(reply_to(first))
    second = polled(line)
    third = polled(line, dropped=second)
    assert data_in(third, line.objects_of(third)) == b"3"

    answer, error = [reply.message for reply in superlink.replies]
    assert answer.metadata.reply_to_message_id == first.message.metadata.message_id
    assert error.metadata.reply_to_message_id == second.message.metadata.message_id
    assert "has dropped the message" in error.error.reason
    with pytest.raises(Rejected, match="no longer waits"):
        line.objects_of(second)


def test_a_request_that_is_sent_again_while_its_reply_travels_is_not_passed_on(gateway):
    line, superlink, now = gateway.signed_on(), gateway.superlink, time.time()
    superlink.ask(b"same", created_at=now - 40, ttl=100)
    superlink.ask(b"same", created_at=now - 10, ttl=70)
    own_question = superlink.ask(b"same", created_at=now - 10, ttl=100)
    line.push(reply_to(polled(line)))
    assert polled(line).message.metadata.message_id == list(own_question.objects)[-1]


def test_a_reply_in_the_name_of_another_node_or_of_no_known_form_is_refused(gateway):
    line = gateway.signed_on()
    gateway.superlink.ask()
    request = polled(line)
    honest = reply_to(request)
    forged = honest.open(honest.objects)
    vars(forged.metadata)["_src_node_id"] = NODE + 1
    with pytest.raises(Rejected, match="another node's name"):
        line.push(honest.of(forged))
    with pytest.raises(Rejected, match="no message of Flower's"):
        line.push(honest._replace(objects={"": b"text"}))
    assert not gateway.superlink.replies


def test_a_silent_site_stays_online_for_longer_with_a_request(gateway, monkeypatch):
    line, superlink = gateway.signed_on(), gateway.superlink
    superlink.ask()
    request = polled(line)
    monkeypatch.setattr(deputy, "PATIENCE_SECONDS", 0.1)
    time.sleep(0.4)
    assert superlink.is_online
    line.push(reply_to(request))
    until(lambda: not superlink.is_online)
    with pytest.raises(UnknownNode):
        polled(line)


def test_a_node_that_stops_keeps_its_request_and_else_is_offline_at_once(gateway):
    gateway.signed_on().sign_off()
    assert not gateway.superlink.is_online
    line = gateway.signed_on()
    gateway.superlink.ask(b"kept")
    line.sign_off()
    assert gateway.superlink.is_online
    line = gateway.signed_on()
    request = polled(line)
    assert data_in(request, line.objects_of(request)) == b"kept"


def test_a_copy_of_a_running_node_is_refused_and_all_logs_say_why(gateway, tmp_path, capsys):
    first = service.Service(gateway.site)
    (running := threading.Thread(target=first.serve)).start()
    try:
        until(lambda: gateway.site.records.facts().get("condition") == "connected")
        holder = gateway.deputy.holder
        copy = NodeFolder(shutil.copytree(gateway.site.folder, tmp_path / "copy"))
        with pytest.raises(ValueError, match=r"Either folder may be the copy.*larger spend"):
            service.Service(copy).serve()
        with pytest.raises(Duplicate):  # A copy of the whole disk has the same place.
            gateway.signed_on(place=holder.place)
        gateway.superlink.ask()
        until(lambda: gateway.superlink.replies)
        assert (gateway.deputy.holder, gateway.superlink.is_online) == (holder, True)
    finally:
        first._stopped.set()
        gateway.superlink.ask()
        running.join()
    logs = capsys.readouterr().err
    assert "north: refused a second node with this site's key" in logs
    assert "refused a second node with this one's key. Either folder may be the copy" in logs
    assert f"{copy.ledger} has been moved, copied or restored" in logs
    assert logs.count("has been moved") == 1


def test_only_a_restart_takes_the_place_of_a_silent_node_quickly(gateway, monkeypatch):
    monkeypatch.setattr(deputy, "ROLL_CALL_SECONDS", 0.1)
    monkeypatch.setattr(wire, "LONGEST_HOLD_SECONDS", 0.5)
    killed = gateway.signed_on()
    with pytest.raises(Unreachable, match="may still be running"):
        gateway.signed_on(place="elsewhere")
    assert gateway.signed_on().node_id == NODE
    with pytest.raises(UnknownNode):
        polled(killed)


@pytest.mark.parametrize("lead", [8, -360, 7200])
def test_a_wrong_clock_is_measured_and_locks_nobody_out(gateway, monkeypatch, lead):
    clock = SimpleNamespace(time=lambda: time.time() + lead, monotonic=time.monotonic)
    monkeypatch.setattr(line_module, "time", clock)
    line, began = gateway.line(), time.monotonic()
    error = line.sign_on()
    assert error == pytest.approx(lead, abs=0.01 + 2 * (time.monotonic() - began))
    gateway.superlink.ask()
    line.push(reply_to(polled(line)))
    assert gateway.superlink.replies


def test_a_key_without_a_card_and_another_server_are_named(gateway, local, tmp_path):
    with pytest.raises(UnknownNode, match="no site has this key"):
        Line(gateway.invitation, local.sites[1].key(), "").sign_on()
    other = LocalFederation(tmp_path / "other", [{"mvu-epsilon": 1.0}]).federation.invitation
    with pytest.raises(Unreachable, match=r"CERTIFICATE_VERIFY_FAILED.*a proxy inspects TLS"):
        Line(other.model_copy(update={"port": gateway.invitation.port}), gateway.key, "").sign_on()


def test_neither_end_keeps_a_message_without_the_garbage_collector(gateway):
    def exchange(number):
        gateway.superlink.ask(LARGE + bytes(number))
        line.objects_of(request := polled(line))
        line.push(reply_to(request, LARGE))
        gateway.superlink.objects.clear(), gateway.superlink.replies.clear()

    line = gateway.signed_on()
    gc.disable(), tracemalloc.start()
    try:
        exchange(0)
        before, _ = tracemalloc.get_traced_memory()
        for number in range(1, 31):
            exchange(number)
        after, _ = tracemalloc.get_traced_memory()
    finally:
        gc.enable(), tracemalloc.stop()
    # The other thread may still have the last message in hand, in a few forms.
    assert after - before < 4 * len(LARGE)
