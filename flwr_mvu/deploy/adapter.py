"""All that real nodes and their coordinator use of Flower's private API.

The rest of `deploy/` sees only the plain values and the two clients of this module, so a new
version of Flower changes this file alone. The plugin has its own, `flwr_mvu.flower.adapter`.
tests/processes/test_adapter.py holds this one against a real SuperLink.
"""

import base64
import contextlib
import hashlib
import os
import time
import weakref
from collections.abc import Iterator, Mapping
from http import HTTPStatus
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import httpx
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import ConfigRecord, Error, Message, MessageType, RecordDict

from flwr_mvu.flower.adapter import set_identity

TESTED_FLOWER = "1.42"
LOOPBACK = "127.0.0.1"
LOOPBACK_HOSTS = (LOOPBACK, "localhost")
MAX_BODY_BYTES = 2**28
MAX_MESSAGE_BYTES = 2**31
PUSH_MESSAGES_PATH = "/v1/fleet/push-messages"
NODE_PATHS = frozenset(
    {
        "/v1/fleet/activate-node",
        "/v1/fleet/deactivate-node",
        "/v1/fleet/send-node-heartbeat",
        "/v1/fleet/get-run",
        "/v1/fleet/get-fab",
        "/v1/fleet/pull-messages",
        "/v1/fleet/pull-object",
        "/v1/fleet/confirm-message-received",
        PUSH_MESSAGES_PATH,
        "/v1/fleet/push-object",
    }
)
"""The calls that a node makes. The gateway passes on no others."""

_HEARTBEAT_SECONDS = 30
"""The SuperLink takes a node for dead after twice this."""
_UPLOAD_SECONDS = 600
"""How long a node waits for the server to upload all parts of a message."""
_FIRST_POLL_SECONDS = 0.04
_LONGEST_POLL_SECONDS = 1.0
_RETRY_PAUSES = (0.1, 0.3, 1.0)
_PASSING_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_QUOTED_CHARACTERS = 300

Config = dict[str, Any]
"""A run config or a node config."""
Objects = dict[str, bytes]
"""A message or a record in Flower's wire format, by content hash. The last is the root."""


def _incompatible_flower(cause: object) -> ValueError:
    return ValueError(
        f"This command speaks the protocol of Flower {TESTED_FLOWER}, and Flower {version('flwr')} "
        f'differs ({cause}). Upgrade flwr-mvu, or run pip install "flwr=={TESTED_FLOWER}.*".'
    )


try:
    from flwr.app.message.message import make_message, remove_content_from_message
    from flwr.cli.build import build_fab_from_disk
    from flwr.common import serde
    from flwr.common.config import flatten_dict, parse_config_args
    from flwr.proto import control_pb2, fab_pb2, fleet_pb2, heartbeat_pb2, message_pb2, run_pb2
    from flwr.proto.federation_config_pb2 import SimulationConfig
    from flwr.proto.node_pb2 import Node
    from flwr.supercore.constant import TaskType
    from flwr.supercore.control.control_http_client import ControlHttpClient
    from flwr.supercore.inflatable import inflatable_object, inflatable_utils
    from flwr.supercore.interceptors.http.runtime_version import RuntimeVersionHttpInterceptor
    from flwr.supercore.primitives.asymmetric import public_key_to_bytes
    from flwr.supernode.fleet_http_client import FleetHttpClient
    from flwr.supernode.node_auth_http_interceptor import NodeAuthHttpInterceptor
except ImportError as error:
    raise _incompatible_flower(error) from error


class Unreachable(ConnectionError):
    """The SuperLink cannot answer just now, so the call is worth another try."""


class Rejected(RuntimeError):
    """The SuperLink has said no, or something that makes no sense."""


class UnknownNode(Rejected):
    """The SuperLink does not know this node by this id."""


def check_flower() -> str:
    """Test the installed Flower against this adapter, and return a warning or an empty text.

    Raises
    ------
    ValueError
        If a message does not survive the wire format, or a call of the protocol is missing.
    """
    try:
        _check_round_trip()
        for name in ("ActivateNode", "PullMessages", "PushMessages", "GetRun", "GetFab"):
            getattr(FleetHttpClient, name)
    except Exception as error:
        raise _incompatible_flower(f"{type(error).__name__}: {error}") from error

    installed = version("flwr")
    if installed.startswith(f"{TESTED_FLOWER}."):
        return ""
    return f"This is tested with Flower {TESTED_FLOWER}. With {installed} its self-test passes."


def _check_round_trip() -> None:
    set_identity(run=1, node=1)
    content = RecordDict({"record": ConfigRecord({"key": 1})})
    request = Envelope.of(Message(content, dst_node_id=2, message_type=MessageType.QUERY))
    echo = request.answered(request.open(request.objects))
    if echo.open(echo.objects).content["record"]["key"] != 1:
        raise ValueError("a message does not come back as it was")


def build_bundle(folder: Path) -> bytes:
    """Return the app in a folder as the archive that `flwr build` writes."""
    return build_fab_from_disk(folder)


def flat_config(table: Config) -> Config:
    """Return nested TOML tables as one config with dotted keys."""
    return dict(flatten_dict(table))


def parse_pairs(text: str) -> Config:
    """Return the config in `key=value ...`, or in the TOML file of that name."""
    return parse_config_args([text])


def deflate(item: Message | RecordDict) -> Objects:
    """Return a message or its content in the wire format."""
    nested = inflatable_object.get_all_nested_objects(item)
    nested[item.object_id] = nested.pop(item.object_id)  # The root goes last.
    return {object_id: each.deflate() for object_id, each in nested.items()}


def inflate(objects: Objects) -> Any:
    """Return the message or the content that `deflate` was given."""
    root_id = list(objects)[-1]
    return inflatable_utils.inflate_object_from_contents(root_id, dict(objects))


def pushed_replies(body: bytes) -> list[Message]:
    """Return the replies in the body of a call to `PUSH_MESSAGES_PATH`, without their content."""
    request = fleet_pb2.PushMessagesRequest.FromString(body)
    return [serde.message_from_proto(head) for head in request.messages_list]


class Envelope(NamedTuple):
    """A message in the wire format, which a node can store and pass on without opening it."""

    head: bytes
    """The message without its content."""
    tree: bytes
    """The ids of the objects that make up the message."""
    objects: Objects
    """Those of the objects that are at hand."""

    @classmethod
    def of(cls, message: Message) -> "Envelope":
        """Return a message in the wire format, with all of its objects."""
        message.metadata.__dict__["_message_id"] = message.object_id
        head = serde.message_to_proto(remove_content_from_message(message))
        tree = inflatable_object.get_object_tree(message)
        return cls(head.SerializeToString(), tree.SerializeToString(), deflate(message))

    @property
    def message(self) -> Message:
        """The message without its content."""
        return serde.message_from_proto(message_pb2.Message.FromString(self.head))

    def open(self, objects: Objects) -> Message:
        """Return the whole message. Its metadata is the envelope's, whatever the objects say."""
        return make_message(self.message.metadata, inflate(objects).content)

    def answered(self, reply: Message) -> "Envelope":
        """Return the envelope of a reply to this request.

        It bears the request's time, as its own would tell the server how long the work took.
        """
        request = self.message
        if reply.has_error():
            restamped = Message(Error(reply.error.code, reply.error.reason), reply_to=request)
        else:
            restamped = Message(reply.content, reply_to=request)
        restamped.metadata.created_at = request.metadata.created_at
        restamped.metadata.ttl = request.metadata.ttl
        return Envelope.of(restamped)


class _Client:
    """One of Flower's HTTP clients, whose failures become `Unreachable` or `Rejected`."""

    def __init__(self, kind: Any, address: str, authority: bytes | None, *signers: Any) -> None:
        host = address.rpartition(":")[0]
        if host in LOOPBACK_HOSTS:
            _exempt_from_proxy(host)
        interceptors = [RuntimeVersionHttpInterceptor(component_name="flwr-mvu"), *signers]
        is_insecure = not authority
        self._calls = kind.from_server_address(address, is_insecure, authority, interceptors)
        self._http: httpx.Client = vars(self._calls)["_client"]
        self._http.follow_redirects = False
        self._http.headers["accept-encoding"] = "identity"
        weakref.finalize(self, self._http.close)

    def _call(self, name: str, request: object) -> Any:
        with _translated_errors():
            return getattr(self._calls, name)(request)


def _exempt_from_proxy(host: str) -> None:
    for variable in ("NO_PROXY", "no_proxy"):
        hosts = os.environ.get(variable, "")
        if host not in hosts.split(","):
            os.environ[variable] = f"{hosts},{host}".strip(",")


@contextlib.contextmanager
def _translated_errors() -> Iterator[None]:
    try:
        yield
    except httpx.HTTPStatusError as error:
        status = error.response.status_code
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _PASSING_STATUSES:
            raise Unreachable(f"it answers {status}") from error
        cause = f"it answers {status}: {error.response.text[:_QUOTED_CHARACTERS]}"
        if status == HTTPStatus.UNAUTHORIZED:
            raise UnknownNode(cause) from error
        raise Rejected(cause) from error
    except httpx.HTTPError as error:
        raise Unreachable(str(error) or type(error).__name__) from error
    except ValueError as error:
        raise Rejected(str(error)) from error


def _require_bounded_size(response: httpx.Response) -> None:
    """Refuse, before its body is read, an answer that could fill the node's memory."""
    size = response.headers.get("content-length", "")
    is_compressed = "content-encoding" in response.headers
    if is_compressed or not size.isdigit() or int(size) > MAX_BODY_BYTES:
        raise Unreachable(f"an answer must state its size, of at most {MAX_BODY_BYTES:,} bytes")


class Fleet(_Client):
    """A node's calls to the SuperLink, which Flower names the Fleet API.

    Each may raise `Unreachable` or `Rejected`.

    Parameters
    ----------
    address : str
        The federation's `host:port`.
    authority : bytes
        The certificate of the federation's authority. No other is trusted.
    key : EllipticCurvePrivateKey
        The node's key, which signs each call.
    """

    def __init__(self, address: str, authority: bytes, key: ec.EllipticCurvePrivateKey) -> None:
        signer = NodeAuthHttpInterceptor(key, key.public_key())
        super().__init__(FleetHttpClient, address, authority, signer)
        self._http.event_hooks["response"] = [_require_bounded_size]
        self._public_key = public_key_to_bytes(key.public_key())
        self.node_id = 0

    @property
    def _node(self) -> Node:
        return Node(node_id=self.node_id)

    def sign_on(self) -> None:
        """Go online, and learn this node's id."""
        request = fleet_pb2.ActivateNodeRequest(
            public_key=self._public_key, heartbeat_interval=_HEARTBEAT_SECONDS
        )
        self.node_id = self._call("ActivateNode", request).node_id

    def sign_off(self) -> None:
        """Go offline. A node that ends without this cannot sign on again for a minute."""
        self._call("DeactivateNode", fleet_pb2.DeactivateNodeRequest(node_id=self.node_id))

    def beat(self) -> None:
        """Send a heartbeat. This also signs on a node that still has its id."""
        request = heartbeat_pb2.SendNodeHeartbeatRequest(
            node=self._node, heartbeat_interval=_HEARTBEAT_SECONDS
        )
        if not self._call("SendNodeHeartbeat", request).success:
            raise UnknownNode("it does not know this node's id")

    def pull(self) -> Envelope | None:
        """Return the next request, without its objects. The SuperLink hands out each once."""
        pulled = self._call("PullMessages", fleet_pb2.PullMessagesRequest(node=self._node))
        if not (pulled.messages_list and pulled.message_object_trees):
            return None
        # Any content that comes with the head is dropped, as only a worker may parse content.
        head = message_pb2.Message(metadata=pulled.messages_list[0].metadata)
        head.content.SetInParent()
        tree = pulled.message_object_trees[0]
        return Envelope(head.SerializeToString(), tree.SerializeToString(), objects={})

    def app_of(self, run_id: int) -> tuple[bytes, Config, bool]:
        """Return a run's bundle, the overrides of its run config, and whether it is an agent."""
        run = self._call("GetRun", run_pb2.GetRunRequest(node=self._node, run_id=run_id)).run
        request = fab_pb2.GetFabRequest(node=self._node, hash_str=run.fab_hash, run_id=run_id)
        bundle = self._call("GetFab", request).fab.content
        with _translated_errors():
            overrides = serde.user_config_from_proto(run.override_config)
        is_agent = run.primary_task_type == TaskType.AGENT_APP
        return bundle, dict(overrides), is_agent

    def is_running(self, run_id: int) -> bool:
        """Return whether a run goes on. The SuperLink tells nodes of no other."""
        try:
            self._call("GetRun", run_pb2.GetRunRequest(node=self._node, run_id=run_id))
        except Rejected:
            return False
        return True

    def objects_of(self, envelope: Envelope) -> Objects:
        """Download a request's objects, and wait for those that the server is still uploading."""
        run_id = envelope.message.metadata.run_id
        tree = message_pb2.ObjectTree.FromString(envelope.tree)
        deadline = time.time() + _UPLOAD_SECONDS
        objects: Objects = {}
        size = 0
        for each in inflatable_object.iterate_object_tree(tree):
            if each.object_id in objects:
                continue
            objects[each.object_id] = self._pull_object(run_id, each.object_id, deadline)
            size += len(objects[each.object_id])
            if size > MAX_MESSAGE_BYTES:
                raise Rejected(f"a message has at most {MAX_MESSAGE_BYTES:,} bytes")
        return objects

    def push(self, reply: Envelope) -> None:
        """Send a reply, and confirm its request. To push a reply twice does no harm."""
        head = message_pb2.Message.FromString(reply.head)
        tree = message_pb2.ObjectTree.FromString(reply.tree)
        run_id = head.metadata.run_id
        announcement = fleet_pb2.PushMessagesRequest(
            node=self._node, messages_list=[head], message_object_trees=[tree]
        )
        announced = self._call("PushMessages", announcement)

        # Once the server has seen the envelope, the SuperLink names no objects, but still waits
        # for them in the earlier session.
        wanted = reply.objects.keys() & set(announced.objects_to_push)
        session_id = announced.session_id if announced.objects_to_push else ""
        for object_id in wanted or reply.objects:
            upload = message_pb2.PushObjectRequest(
                node=self._node,
                run_id=run_id,
                object_id=object_id,
                object_content=reply.objects[object_id],
                session_id=session_id,
            )
            self._call_with_retries("PushObject", upload)

        confirmation = message_pb2.ConfirmMessageReceivedRequest(
            node=self._node, run_id=run_id, message_object_id=head.metadata.reply_to_message_id
        )
        self._call("ConfirmMessageReceived", confirmation)

    def _pull_object(self, run_id: int, object_id: str, deadline: float) -> bytes:
        request = message_pb2.PullObjectRequest(node=self._node, run_id=run_id, object_id=object_id)
        pause = _FIRST_POLL_SECONDS
        while True:
            pulled = self._call_with_retries("PullObject", request)
            if not pulled.object_found:
                raise Rejected("a part of the message is gone")
            if pulled.object_available:
                return bytes(pulled.object_content)
            if time.time() > deadline:
                raise Rejected("a part of the message never came")
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_POLL_SECONDS)

    def _call_with_retries(self, name: str, request: object) -> Any:
        """Make a call several times, so that one failure among many objects loses no others."""
        for pause in _RETRY_PAUSES:
            with contextlib.suppress(Unreachable):
                return self._call(name, request)
            time.sleep(pause)
        return self._call(name, request)


class RegisteredNode(NamedTuple):
    """A node as the SuperLink lists it."""

    node_id: int
    name: str
    key: str
    """Its public key, as `key_text` writes it."""
    status: str
    """One of "registered", "online", "offline" and "unregistered"."""

    @property
    def is_online(self) -> bool:
        """Whether it is connected."""
        return self.status == "online"

    @property
    def is_removed(self) -> bool:
        """Whether it is shut out. The SuperLink keeps it on the list all the same."""
        return self.status == "unregistered"


class RunOutcome(NamedTuple):
    """How a run has ended, in Flower's view."""

    status: str
    """One of "completed", "failed" and "stopped". It is empty while the run goes on."""
    details: str


def key_text(key: ec.EllipticCurvePublicKey) -> str:
    """Return a node's public key in the form that `Control` takes and gives."""
    return base64.b64encode(public_key_to_bytes(key)).decode()


class Control(_Client):
    """The coordinator's calls to a SuperLink on this machine, which Flower names the Control API.

    Each may raise `Unreachable` or `Rejected`.

    Parameters
    ----------
    port : int
        The SuperLink's port on loopback.
    authority : bytes or None
        The certificate of the federation's authority. None is for a SuperLink without TLS.
    """

    def __init__(self, port: int, authority: bytes | None) -> None:
        super().__init__(ControlHttpClient, f"{LOOPBACK}:{port}", authority)

    def nodes(self) -> list[RegisteredNode]:
        """Return every node that has been registered."""
        listed = self._call("ListNodes", control_pb2.ListNodesRequest())
        nodes = []
        for each in listed.nodes_info:
            key = base64.b64encode(each.public_key).decode()
            nodes.append(RegisteredNode(each.node_id, each.name, key, each.status))
        return nodes

    def register(self, name: str, key: str) -> None:
        """Admit the node with this public key."""
        request = control_pb2.RegisterNodeRequest(public_key=base64.b64decode(key), name=name)
        self._call("RegisterNode", request)

    def unregister(self, node_id: int) -> None:
        """Shut a node out. This SuperLink will never take its key again."""
        self._call("UnregisterNode", control_pb2.UnregisterNodeRequest(node_id=node_id))

    def submit(
        self, bundle: bytes, overrides: Mapping[str, Any], simulated_nodes: int | None = None
    ) -> int:
        """Start a run, and return its id."""
        request = control_pb2.StartRunRequest(
            fab=fab_pb2.Fab(hash_str=hashlib.sha256(bundle).hexdigest(), content=bundle),
            override_config=serde.user_config_to_proto(dict(overrides)),
        )
        if simulated_nodes:
            simulation = SimulationConfig(
                num_supernodes=simulated_nodes, client_resources_num_cpus=1
            )
            request.override_federation_config.CopyFrom(simulation)
        return int(self._call("StartRun", request).run_id)

    def stop(self, run_id: int) -> None:
        """End a run early."""
        self._call("StopRun", control_pb2.StopRunRequest(run_id=run_id))

    def logs(self, run_id: int) -> Iterator[str]:
        """Yield the ServerApp's output in pieces, until the run is over."""
        with _translated_errors():
            for piece in self._calls.StreamLogs(control_pb2.StreamLogsRequest(run_id=run_id)):
                yield piece.log_output

    def outcomes(self) -> dict[int, RunOutcome]:
        """Return the outcomes of the latest runs, by their ids."""
        runs = self._call("ListRuns", control_pb2.ListRunsRequest()).run_dict
        return {
            run_id: RunOutcome(run.status.sub_status, run.status.details)
            for run_id, run in runs.items()
        }
