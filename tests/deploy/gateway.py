"""The real public port, gateway and line in this process, before a SuperLink that a test plays."""

import contextlib
import time

from flwr.app import ConfigRecord, Message, RecordDict

from flwr_mvu.deploy.adapter import LOOPBACK, Envelope, Rejected, key_text
from flwr_mvu.deploy.coordinator.deputy import Deputy
from flwr_mvu.deploy.coordinator.gateway import Gateway
from flwr_mvu.deploy.coordinator.port import PublicPort
from flwr_mvu.deploy.node.line import Line
from flwr_mvu.flower.adapter import set_identity

NODE, RUN = 7, 3


class SuperLink:
    """It stands in for the adapter's `Fleet`. Like Flower's, it hands out each request once."""

    def __init__(self):
        self.node_id, self.is_online, self.runs, self.bundle = NODE, False, {RUN}, b"app"
        self.waiting, self.objects, self.replies = [], {}, []

    def ask(self, data=b"", **metadata):
        set_identity(RUN, 1)
        message = Message(content(data), NODE, "query")
        for name, value in metadata.items():
            setattr(message.metadata, name, value)
        return self.send(Envelope.of(message))

    def send(self, request):
        self.objects |= request.objects
        self.waiting.append(request._replace(objects={}))
        return request

    def beat(self):
        self.is_online = True

    def sign_off(self):
        self.is_online = False

    def pull(self):
        return self.waiting.pop(0) if self.waiting else None

    def app_of(self, run):
        return [b"", self.bundle]

    def is_running(self, run):
        return run in self.runs

    def object_of(self, run, object_id):
        if object_id not in self.objects:
            raise Rejected("gone")
        return self.objects[object_id]

    def push(self, reply):
        self.replies.append(reply)

    def confirm(self, request):
        pass

    def forward(self, call):
        return 200, call.answer()


class Served:
    def __init__(self, local, gateway):
        self.site, self.invitation = local.sites[0], local.federation.invitation
        self.superlink, self.key = SuperLink(), self.site.key()
        public = self.key.public_key()
        self.deputy = Deputy("north", public, self.superlink, lambda reply: None)
        gateway.deputies = {key_text(public): self.deputy}

    def line(self, place="here", relay=None):
        invitation = relay.invitation_for(self.invitation) if relay else self.invitation
        return Line(invitation, self.key, place)

    def signed_on(self, **options):
        (line := self.line(**options)).sign_on()
        return line


@contextlib.contextmanager
def served(local):
    port = PublicPort(local.federation.certificate)
    gateway = Gateway(port.vouch_for)
    with port.serving(gateway, LOOPBACK, local.federation.invitation.port):
        yield Served(local, gateway)


def content(data):
    return RecordDict({"all": ConfigRecord({"data": data})})


def reply_to(request, data=b""):
    return request.answered(Message(content(data), reply_to=request.message))


def data_in(envelope, objects=None):
    return envelope.open(objects or envelope.objects).content["all"]["data"]


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "It never happened."
        time.sleep(0.02)
