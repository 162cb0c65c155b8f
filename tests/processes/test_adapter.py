"""The contract between the adapter and a real SuperLink, behind the gateway."""

import socket
import ssl
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import ConfigRecord, Message, RecordDict

from flwr_mvu.deploy.adapter import LOOPBACK, Control, Envelope, Fleet, UnknownNode, Unreachable
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.node.line import Line
from flwr_mvu.deploy.processes import Processes
from flwr_mvu.flower.adapter import set_identity
from flwr_mvu.flower.server.error_file import take_errors
from tests.deploy.gateway import reply_to
from tests.deploy.helpers import federation_in, raw_app
from tests.processes.faults import soon

_LOG_AN_ERROR = """
    from flwr_mvu.flower.server.error_file import record_logged_errors
    from flwr_mvu.log import log_once
    record_logged_errors()
    log_once("this run is not whole.", 40)
"""


def test_each_call_does_what_the_node_and_the_coordinator_rely_on(tmp_path):
    def certificate():
        trust = ssl.create_default_context(cadata=invitation.authority)
        plain = socket.create_connection((LOOPBACK, invitation.port))
        with trust.wrap_socket(plain, server_hostname=LOOPBACK) as connection:
            return connection.getpeercert()["serialNumber"]

    def statuses():
        return {node.name: node.status for node in local.federation.control().nodes()}

    app, _ = raw_app(tmp_path)
    with (app / "raw_server.py").open("a") as server:
        server.write(_LOG_AN_ERROR)
    bundle = Bundle.build(app, {"rate": 2.5})
    with federation_in(tmp_path) as local:
        local.start_federation()
        control, invitation = soon(local.federation.control), local.federation.invitation
        nodes = [Line(invitation, site.key(), "") for site in local.sites]
        for node in nodes:
            with pytest.raises(UnknownNode):
                node.beat()
            node.sign_on()
        assert {each.node_id for each in control.nodes()} == {node.node_id for node in nodes}

        run = control.submit(bundle.content, bundle.overrides)
        for size, node in enumerate(nodes, start=3):
            request = soon(lambda node=node: node.poll([], None).request)
            assert node.app_of(request.message.metadata.run_id) == (
                bundle.content,
                {"rate": 2.5},
                False,
            )
            message = request.open(node.objects_of(request))
            content = RecordDict({"all": ConfigRecord({"rows": bytes(size * 10**6)})})
            node.push(reply := request.answered(Message(content, reply_to=message)))
            node.push(reply)
        log = "".join(control.logs(run))
        assert (log.count("got 3000000"), log.count("got 4000000")) == (1, 1)
        assert control.outcome(run).status == "completed"
        assert take_errors(local.federation.run_errors, run) == ["flwr-mvu: this run is not whole."]
        assert nodes[0].poll([run], None).ended_runs == [run]

        first, second = nodes
        first.sign_off()
        assert statuses()["site-1"] == "offline"

        # A site leaves and returns, and the certificate is renewed, with no restart by hand.
        before = certificate()
        local.federation.renew(), local.federation.remove(["site-2"])
        soon(lambda: statuses()["site-2"] == "unregistered" and certificate() != before)
        with pytest.raises(UnknownNode):
            second.poll([], None)
        local.federation.add([local.sites[1].card_file])
        soon(lambda: second.sign_on() is not None)
        assert control.outcome(run).status == "completed"  # It is the same SuperLink.


def test_a_run_is_found_behind_more_than_twenty_others(tmp_path):
    bundle = Bundle.build(raw_app(tmp_path)[0], {})
    processes = Processes(tmp_path / "home", tmp_path / "logs")
    try:
        # With this isolation, no process is started for a run.
        _, port = processes.start_superlink(["--insecure", "--isolation", "process"])
        control = Control(port, None)
        control.stop(oldest := control.submit(bundle.content, {}))
        newest = [control.submit(bundle.content, {}) for _ in range(21)][-1]
        assert (control.outcome(oldest).status, control.outcome(newest).status) == ("stopped", "")
    finally:
        processes.kill()


def test_an_object_that_is_not_stored_is_a_failure(monkeypatch):
    def call(name, request):
        if name == "PushMessages":
            return SimpleNamespace(objects_to_push=list(reply.objects), session_id="expired")
        return SimpleNamespace(stored=False)

    set_identity(1, 1)
    reply = reply_to(Envelope.of(Message(RecordDict(), 7, "query")))
    fleet = Fleet(1, b"", ec.generate_private_key(ec.SECP256R1()), 7)
    monkeypatch.setattr(fleet, "_call", call)
    with pytest.raises(Unreachable, match="has not stored"):
        fleet.push(reply)
