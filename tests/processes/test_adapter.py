"""The contract between the adapter and a real SuperLink, behind the gateway."""

import contextlib
import socket
import ssl

import pytest
from flwr.app import ConfigRecord, Message, RecordDict

from flwr_mvu.deploy.adapter import LOOPBACK, Fleet, Rejected, UnknownNode, Unreachable
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.federation import Federation
from flwr_mvu.flower.server.error_file import take_errors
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
        nodes = [
            Fleet(invitation.address, invitation.authority.encode(), s.key()) for s in local.sites
        ]
        for node in nodes:
            with pytest.raises(UnknownNode):
                node.beat()
            node.sign_on()
            assert node.pull() is None
        assert {each.node_id for each in control.nodes()} == {node.node_id for node in nodes}

        run = control.submit(bundle.content, bundle.overrides)
        for size, node in enumerate(nodes, start=3):
            request = soon(node.pull)
            assert node.pull() is None
            assert node.app_of(request.message.metadata.run_id) == (
                bundle.content,
                {"rate": 2.5},
                False,
            )
            assert node.is_running(run)
            message = request.open(node.objects_of(request))
            content = RecordDict({"all": ConfigRecord({"rows": bytes(size * 10**6)})})
            node.push(reply := request.answered(Message(content, reply_to=message)))
            with contextlib.suppress(Rejected):  # The run may be over.
                node.push(reply)
        log = "".join(control.logs(run))
        assert (log.count("got 3000000"), log.count("got 4000000")) == (1, 1)
        assert control.outcomes()[run].status == "completed"
        assert take_errors(local.federation.run_errors, run) == ["flwr-mvu: this run is not whole."]
        assert not nodes[0].is_running(run)

        first, second = nodes
        with pytest.raises(Rejected):
            first.sign_on()
        first.sign_off()
        assert statuses()["site-1"] == "offline"
        first.beat()
        assert statuses()["site-1"] == "online"
        first.node_id = second.node_id
        with pytest.raises(UnknownNode):
            first.pull()
        stranger = Federation.create(tmp_path / "other", LOOPBACK, 1).invitation.authority
        with pytest.raises(Unreachable, match="CERTIFICATE_VERIFY_FAILED"):
            Fleet(invitation.address, stranger.encode(), local.sites[0].key()).sign_on()

        # A site leaves and returns, and the certificate is renewed, with no restart by hand.
        before = certificate()
        local.federation.renew(), local.federation.remove(["site-2"])
        soon(lambda: statuses()["site-2"] == "unregistered" and certificate() != before)
        with pytest.raises(UnknownNode):
            second.pull()
        local.federation.add([local.sites[1].card_file])
        soon(lambda: second.sign_on() or True)
