"""The public port before strangers, and before Flower's own client."""

import contextlib
import datetime
import socket

import httpx
import pytest
from flwr.proto import fleet_pb2, message_pb2
from flwr.proto.node_pb2 import Node
from flwr.supercore.error import FlowerError
from flwr.supernode import node_auth_http_interceptor as signing
from flwr.supernode.fleet_http_client import FleetHttpClient

from flwr_mvu.deploy import wire
from flwr_mvu.deploy.adapter import LOOPBACK, SUPERNODE_PATHS, key_text, trust_in
from flwr_mvu.deploy.coordinator import deputy, port
from flwr_mvu.deploy.local import LocalFederation
from tests.deploy.gateway import NODE, data_in, reply_to, served

ME = Node(node_id=NODE)


@pytest.fixture
def gateway(tmp_path):
    with served(LocalFederation(tmp_path, [{"mvu-epsilon": 1.0}])) as gateway:
        yield gateway


def connected(gateway):
    return socket.create_connection((LOOPBACK, gateway.invitation.port), timeout=30)


def answer_to(gateway, text):
    """Send the start of a call, and return all that comes until the gateway hangs up."""
    trust, answer = trust_in(gateway.invitation.authority), b""
    with (
        trust.wrap_socket(connected(gateway), server_hostname=LOOPBACK) as connection,
        contextlib.suppress(ConnectionError),
    ):
        connection.sendall(text.encode())
        while data := connection.recv(4096):
            answer += data
    return answer.decode()


def test_a_strangers_body_is_refused_before_any_of_it_is_sent(gateway):
    known_key = f"flwr-public-key: {key_text(gateway.key.public_key())}\r\n"
    statuses = dict.fromkeys([*SUPERNODE_PATHS, wire.PREFIX + wire.REPLY], 401)
    statuses |= {wire.PREFIX + wire.CHALLENGE: 413, wire.PREFIX + wire.SIGN_ON: 413, "/": 403}
    for path, status in statuses.items():
        for claim in ("", known_key):
            call = f"POST {path} HTTP/1.1\r\nhost: a\r\n{claim}content-length: 100000000\r\n\r\n"
            assert answer_to(gateway, call).startswith(f"HTTP/1.1 {status}"), path


def test_a_header_without_an_end_is_refused(gateway):
    assert answer_to(gateway, "POST / HTTP/1.1\r\nx: " + "a" * 17_000).startswith("HTTP/1.1 400")


def test_strangers_are_few_and_brief_and_keep_no_site_out(gateway, monkeypatch):
    monkeypatch.setattr(port, "MAX_STRANGERS", 3)
    with contextlib.ExitStack() as stack:
        strangers = [stack.enter_context(connected(gateway)) for _ in range(5)]
        assert [each.recv(1) for each in strangers[:2]] == [b"", b""]
        line = gateway.signed_on()
        monkeypatch.setattr(port, "STRANGER_SECONDS", 0)
        assert strangers[-1].recv(1) == b""
    gateway.superlink.ask()
    assert line.poll((), None).request  # A new connection would have no time at all.


@pytest.fixture
def stock(gateway, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    signer = signing.NodeAuthHttpInterceptor(gateway.key, gateway.key.public_key())
    invitation = gateway.invitation
    with FleetHttpClient.from_server_address(
        invitation.address, False, invitation.authority.encode(), [signer]
    ) as client:
        yield client


def activate(stock):
    return stock.ActivateNode(fleet_pb2.ActivateNodeRequest()).node_id


def pull(stock, node=ME):
    pulled = stock.PullMessages(fleet_pb2.PullMessagesRequest(node=node))
    return [each.metadata.message_id for each in pulled.messages_list]


def confirm(stock, request):
    confirmation = message_pb2.ConfirmMessageReceivedRequest(
        node=ME, message_object_id=request.object_ids[-1]
    )
    stock.ConfirmMessageReceived(confirmation)


def test_a_supernode_gets_a_request_until_it_has_it_and_its_reply_goes_on_whole(gateway, stock):
    def push(object_id, content):
        pushed = message_pb2.PushObjectRequest(node=ME, object_id=object_id, object_content=content)
        return stock.PushObject(pushed).stored

    assert activate(stock) == NODE
    request = gateway.superlink.ask()
    assert pull(stock) == pull(stock) == request.object_ids[-1:]
    confirm(stock, request)

    reply = reply_to(request, b"payload")
    tree = message_pb2.ObjectTree.FromString(reply.tree)
    announcement = fleet_pb2.PushMessagesRequest(node=ME, message_object_trees=[tree])
    first, *others = stock.PushMessages(announcement).objects_to_push
    assert not push(first, b"other bytes")
    assert push(first, reply.objects[first])
    assert stock.PushMessages(announcement).objects_to_push == others
    assert not gateway.superlink.replies
    assert all(push(each, reply.objects[each]) for each in [*others, others[-1]])
    assert gateway.superlink.replies == [reply]
    assert data_in(gateway.superlink.replies[0]) == b"payload"
    assert pull(stock) == []
    with pytest.raises(httpx.HTTPStatusError, match="401"):
        pull(stock, Node(node_id=NODE + 1))


def test_a_restarted_supernode_is_not_asked_twice_and_not_waited_for(gateway, stock, monkeypatch):
    activate(stock)
    request = gateway.superlink.ask()
    pull(stock), confirm(stock, request)
    monkeypatch.setattr(deputy, "PATIENCE_SECONDS", 0.1)
    activate(stock)
    assert pull(stock) == []
    assert "has lost the message" in gateway.superlink.replies[0].message.error.reason


def test_a_supernode_cannot_act_beside_a_running_node(gateway, stock):
    gateway.signed_on()
    with pytest.raises(httpx.HTTPStatusError, match="401"):
        pull(stock)


def test_a_supernodes_clock_may_be_a_little_wrong_and_else_is_named(
    gateway, stock, monkeypatch, capsys
):
    def set_clock(lead):
        time = datetime.datetime.now(datetime.UTC) + datetime.timedelta(seconds=lead)
        monkeypatch.setattr(signing, "now", lambda: time)

    set_clock(8)
    assert activate(stock) == NODE
    set_clock(-360)
    with pytest.raises(httpx.HTTPStatusError) as refusal:
        activate(stock)
    assert "clock is 6 minutes slow" in FlowerError.from_json(refusal.value.response.text).message
    assert "north: its clock is 6 minutes slow" in capsys.readouterr().err
