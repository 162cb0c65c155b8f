"""All that real nodes and their coordinator use of Flower's private API.

The rest of `deploy/` sees only the plain values and the two clients of this module, so a new
version of Flower changes this file alone. The plugin has its own, `flwr_mvu.flower.adapter`.
tests/processes/test_adapter.py holds this one against a real SuperLink.
"""

import base64
import contextlib
import hashlib
import json
import ssl
import sys
import weakref
from collections.abc import Iterable, Iterator, Mapping
from http import HTTPStatus
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import httpx
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import ConfigRecord, Error, Message, MessageType, RecordDict
from flwr.common.logger import update_console_handler

from flwr_mvu.flower.adapter import LettingGo, set_identity

TESTED_FLOWER = "1.42"
LOOPBACK = "127.0.0.1"
LOOPBACK_HOSTS = (LOOPBACK, "localhost")
SUPERNODE_PATHS = {
    "/v1/fleet/activate-node": "ActivateNode",
    "/v1/fleet/deactivate-node": "DeactivateNode",
    "/v1/fleet/send-node-heartbeat": "SendNodeHeartbeat",
    "/v1/fleet/get-run": "GetRun",
    "/v1/fleet/get-fab": "GetFab",
    "/v1/fleet/pull-messages": "PullMessages",
    "/v1/fleet/pull-object": "PullObject",
    "/v1/fleet/confirm-message-received": "ConfirmMessageReceived",
    "/v1/fleet/push-messages": "PushMessages",
    "/v1/fleet/push-object": "PushObject",
}
"""The calls that a stock SuperNode makes, with Flower's names. The gateway serves no others."""
KEY_HEADER = "flwr-public-key"
SIGNATURE_HEADER = "flwr-signature"
TIMESTAMP_HEADER = "flwr-timestamp"
MEDIA_TYPE = "application/protobuf"

_HEARTBEAT_SECONDS = 30
"""The SuperLink takes a node for dead after twice this."""
_TIMEOUT_SECONDS = 60
_KEEP_ALIVE_SECONDS = 2
"""The SuperLink closes a connection after 5 s, and a call must not meet that."""
_MAX_TREE_SIZE = 10**6
_ACTIVATION_FAILED = 2004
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
    from google.protobuf.message import DecodeError
except ImportError as error:
    raise _incompatible_flower(error) from error


class Unreachable(ConnectionError):
    """The other end cannot answer just now, so the call is worth another try."""


class Rejected(RuntimeError):
    """The other end has said no, or something that makes no sense."""


class UnknownNode(Rejected):
    """The other end does not know this node, or this process of it."""


def failure(status: int, text: str) -> Unreachable | Rejected:
    """Return the error that an answer with this HTTP status stands for."""
    cause = f"it answers {status}: {text[:_QUOTED_CHARACTERS]}"
    if status >= HTTPStatus.INTERNAL_SERVER_ERROR or status in _PASSING_STATUSES:
        return Unreachable(cause)
    return UnknownNode(cause) if status == HTTPStatus.UNAUTHORIZED else Rejected(cause)


def colour_log_only_on_a_terminal() -> None:
    """Keep Flower's escape codes out of a log that goes to a file or a journal."""
    update_console_handler(colored=sys.stderr.isatty())


def check_flower() -> str:
    """Test the installed Flower against this adapter, and return a warning or an empty text.

    Raises
    ------
    ValueError
        If a message does not survive the wire format, or a call of the protocol is missing.
    """
    try:
        _check_round_trip()
        for name in SUPERNODE_PATHS.values():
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
    echo = Envelope.from_objects(by_hash(echo.objects.values()))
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


def by_hash(parts: Iterable[bytes]) -> Objects:
    """Return objects under their ids, which follow from their bytes."""
    return {inflatable_object.get_object_id(part): part for part in parts}


def read_run(run: bytes) -> tuple[Config, bool]:
    """Return the overrides of a run's config, and whether it is an agent. See `Fleet.app_of`."""
    with _translated_errors():
        parsed = run_pb2.Run.FromString(run)
        overrides = serde.user_config_from_proto(parsed.override_config)
    return dict(overrides), parsed.primary_task_type == TaskType.AGENT_APP


def _ids_in(tree: Any) -> list[str]:
    """Return each id in a tree of objects once, with the root's last."""
    ids = (each.object_id for each in inflatable_object.iterate_object_tree(tree))
    return list(dict.fromkeys(ids))


def _tree_of(objects: Objects) -> Any:
    """Return the tree in which these objects name each other. It grows from the last."""
    root = message_pb2.ObjectTree(object_id=list(objects)[-1])
    branches = [root]
    for branch in branches:
        content = objects[branch.object_id]
        for child in inflatable_object.get_object_children_ids_from_object_content(content):
            branches.append(branch.children.add(object_id=child))
        if len(branches) > _MAX_TREE_SIZE:
            raise ValueError(f"it has over {_MAX_TREE_SIZE:,} parts")
    return root


class Envelope(NamedTuple):
    """A message in the wire format, which a node can store and pass on without opening it."""

    head: bytes
    """The message without its content."""
    tree: bytes
    """The ids of the objects that make up the message. A node gets a request without it."""
    objects: Objects
    """Those of the objects that are at hand."""

    @classmethod
    def of(cls, message: Message) -> "Envelope":
        """Return a message in the wire format, with all of its objects."""
        message.metadata.__dict__["_message_id"] = message.object_id
        head = serde.message_to_proto(remove_content_from_message(message))
        tree = inflatable_object.get_object_tree(message)
        return cls(head.SerializeToString(), tree.SerializeToString(), deflate(message))

    @classmethod
    def from_head(cls, head: bytes) -> "Envelope":
        """Return a request with only its metadata. Only a worker may parse any content."""
        with _translated_errors():
            bare = message_pb2.Message(metadata=message_pb2.Message.FromString(head).metadata)
            bare.content.SetInParent()
            serde.message_from_proto(bare)
        return cls(bare.SerializeToString(), tree=b"", objects={})

    @classmethod
    def from_objects(cls, objects: Objects) -> "Envelope":
        """Return the message that these objects make up, or raise `Rejected`. None is opened."""
        try:
            for content in objects.values():
                inflatable_utils.validate_object_content(content)
            tree = _tree_of(objects)
            body = inflatable_object.get_object_body(objects[tree.object_id], Message)
            head = message_pb2.Message.FromString(body)
            head.metadata.message_id = tree.object_id
            if not head.HasField("error"):
                head.content.SetInParent()
            serde.message_from_proto(head)
            return cls(head.SerializeToString(), tree.SerializeToString(), objects)
        except Exception as error:
            raise Rejected(f"it is no message of Flower's ({type(error).__name__})") from None

    @property
    def object_ids(self) -> list[str]:
        """The ids of all of its objects, at hand or not. The root's is the last."""
        return _ids_in(message_pb2.ObjectTree.FromString(self.tree))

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


class SuperNodeCall:
    """A stock SuperNode's call with one of the names in `SUPERNODE_PATHS`, and its answer."""

    def __init__(self, name: str, body: bytes) -> None:
        self.name = name
        try:
            self.request = self._kind("Request").FromString(body)
        except DecodeError:
            raise ValueError(f"This is no call of {name}.") from None

    @property
    def node_id(self) -> int:
        """The id in whose name it is made. `ActivateNode` has none."""
        return int(getattr(self.request, "node", self.request).node_id)

    def announced_ids(self) -> list[str]:
        """Return the ids of the objects of the reply that `PushMessages` announces."""
        trees = self.request.message_object_trees
        return _ids_in(trees[0]) if trees else []

    def pushed_object(self) -> tuple[str, bytes]:
        """Return the id and the content that `PushObject` brings."""
        return self.request.object_id, self.request.object_content

    def confirmed_id(self) -> str:
        """Return the id of the request that `ConfirmMessageReceived` is about."""
        return str(self.request.message_object_id)

    def answer(self, **fields: object) -> bytes:
        """Return the body of an answer with these fields."""
        return bytes(self._kind("Response")(**fields).SerializeToString())

    def answer_with(self, request: Envelope | None) -> bytes:
        """Return the body of an answer to `PullMessages`."""
        if request is None:
            return self.answer()
        head = message_pb2.Message.FromString(request.head)
        tree = message_pb2.ObjectTree.FromString(request.tree)
        return self.answer(messages_list=[head], message_object_trees=[tree])

    def _kind(self, direction: str) -> Any:
        name = self.name + direction
        modules = (fleet_pb2, heartbeat_pb2, run_pb2, fab_pb2, message_pb2)
        return next(getattr(module, name) for module in modules if hasattr(module, name))


def error_for_a_supernode(text: str) -> str:
    """Return the body of an error whose text a stock SuperNode shows, if it cannot connect."""
    return json.dumps({"code": _ACTIVATION_FAILED, "detail": text})


def trust_in(authority: str) -> ssl.SSLContext:
    """Return the settings for TLS that trust this certificate, and no other."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=authority)
    return context


class _Client:
    """One of Flower's HTTP clients on loopback. Its failures become `Unreachable` or `Rejected`."""

    def __init__(self, kind: Any, port: int, authority: bytes | None, *signers: Any) -> None:
        http = httpx.Client(
            verify=trust_in(authority.decode()) if authority else False,
            timeout=_TIMEOUT_SECONDS,
            limits=httpx.Limits(max_connections=None, keepalive_expiry=_KEEP_ALIVE_SECONDS),
            trust_env=False,
        )
        weakref.finalize(self, http.close)
        versions = RuntimeVersionHttpInterceptor(component_name="flwr-mvu")
        # Flower's constructor reads the proxy settings, and fails on some that are common.
        self._calls = object.__new__(kind)
        vars(self._calls).update(
            _base_url=f"{'https' if authority else 'http'}://{LOOPBACK}:{port}",
            _interceptors=(versions, *signers, LettingGo()),
            _retry_invoker=None,
            _client=http,
        )

    def _call(self, name: str, request: object) -> Any:
        with _translated_errors():
            return getattr(self._calls, name)(request)


@contextlib.contextmanager
def _translated_errors() -> Iterator[None]:
    try:
        yield
    except httpx.HTTPStatusError as error:
        raise failure(error.response.status_code, error.response.text) from error
    except httpx.HTTPError as error:
        raise Unreachable(str(error) or type(error).__name__) from error
    except (ValueError, DecodeError) as error:
        raise Rejected(str(error)) from error


class Fleet(_Client):
    """The calls that the gateway makes for one site, which Flower names the Fleet API.

    Each may raise `Unreachable` or `Rejected`.

    Parameters
    ----------
    port : int
        The SuperLink's port on loopback.
    authority : bytes
        The certificate of the federation's authority.
    key : EllipticCurvePrivateKey
        The key that signs each call.
    node_id : int
        The id under which that key is registered.
    """

    def __init__(
        self, port: int, authority: bytes, key: ec.EllipticCurvePrivateKey, node_id: int
    ) -> None:
        signer = NodeAuthHttpInterceptor(key, key.public_key())
        super().__init__(FleetHttpClient, port, authority, signer)
        self.node_id = node_id
        self._node = Node(node_id=node_id)

    def beat(self) -> None:
        """Go online, or stay so for another minute."""
        request = heartbeat_pb2.SendNodeHeartbeatRequest(
            node=self._node, heartbeat_interval=_HEARTBEAT_SECONDS
        )
        if not self._call("SendNodeHeartbeat", request).success:
            raise UnknownNode("it does not know this node's id")

    def sign_off(self) -> None:
        """Go offline."""
        self._call("DeactivateNode", fleet_pb2.DeactivateNodeRequest(node_id=self.node_id))

    def pull(self) -> Envelope | None:
        """Return the next request, without its objects. The SuperLink hands out each once."""
        pulled = self._call("PullMessages", fleet_pb2.PullMessagesRequest(node=self._node))
        if not (pulled.messages_list and pulled.message_object_trees):
            return None
        head = pulled.messages_list[0].SerializeToString()
        return Envelope(head, pulled.message_object_trees[0].SerializeToString(), objects={})

    def app_of(self, run_id: int) -> list[bytes]:
        """Return what `read_run` needs to know of a run, and its bundle."""
        run = self._run(run_id)
        request = fab_pb2.GetFabRequest(node=self._node, hash_str=run.fab_hash, run_id=run_id)
        needed = run_pb2.Run(
            override_config=run.override_config, primary_task_type=run.primary_task_type
        )
        bundle = self._call("GetFab", request).fab.content
        return [needed.SerializeToString(deterministic=True), bundle]

    def is_running(self, run_id: int) -> bool:
        """Return whether a run goes on. The SuperLink tells nodes of no other."""
        try:
            self._run(run_id)
        except Rejected:
            return False
        return True

    def object_of(self, run_id: int, object_id: str) -> bytes:
        """Return an object of a message. It is empty while it is still being uploaded."""
        request = message_pb2.PullObjectRequest(node=self._node, run_id=run_id, object_id=object_id)
        pulled = self._call("PullObject", request)
        if not pulled.object_found:
            raise Rejected("the server no longer waits for this message")
        return bytes(pulled.object_content)

    def push(self, reply: Envelope) -> None:
        """Send a reply, and return only if all of it is stored. After a failure, call it again."""
        head = message_pb2.Message.FromString(reply.head)
        tree = message_pb2.ObjectTree.FromString(reply.tree)
        run_id = head.metadata.run_id
        announcement = fleet_pb2.PushMessagesRequest(
            node=self._node, messages_list=[head], message_object_trees=[tree]
        )
        announced = self._call("PushMessages", announcement)

        # The SuperLink names no objects if it does not want the reply. Nor does it once the server
        # has seen the envelope of an earlier try, but it then still awaits them in that session.
        wanted = list(announced.objects_to_push)
        for object_id in wanted or reply.objects:
            upload = message_pb2.PushObjectRequest(
                node=self._node,
                run_id=run_id,
                object_id=object_id,
                object_content=reply.objects[object_id],
                session_id=announced.session_id if wanted else "",
            )
            if self._call("PushObject", upload).stored:
                continue
            if wanted or not self.object_of(run_id, object_id):
                raise Unreachable("the SuperLink has not stored a part of the reply")

    def confirm(self, request: Envelope) -> None:
        """Let the SuperLink delete a request's objects."""
        metadata = request.message.metadata
        confirmation = message_pb2.ConfirmMessageReceivedRequest(
            node=self._node, run_id=metadata.run_id, message_object_id=metadata.message_id
        )
        self._call("ConfirmMessageReceived", confirmation)

    def forward(self, call: SuperNodeCall) -> tuple[int, bytes]:
        """Make a stock SuperNode's call, and return the status and the body of the answer."""
        with _translated_errors():
            try:
                answer = getattr(self._calls, call.name)(call.request)
            except httpx.HTTPStatusError as error:
                return error.response.status_code, error.response.content
        return HTTPStatus.OK, answer.SerializeToString()

    def _run(self, run_id: int) -> Any:
        return self._call("GetRun", run_pb2.GetRunRequest(node=self._node, run_id=run_id)).run


class RegisteredNode(NamedTuple):
    """A node as the SuperLink lists it."""

    node_id: int
    name: str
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
    """Return a node's public key as a stock SuperNode's `KEY_HEADER` has it."""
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
        super().__init__(ControlHttpClient, port, authority)

    def nodes(self) -> list[RegisteredNode]:
        """Return every node that has been registered."""
        listed = self._call("ListNodes", control_pb2.ListNodesRequest())
        return [RegisteredNode(each.node_id, each.name, each.status) for each in listed.nodes_info]

    def register(self, name: str, key: ec.EllipticCurvePublicKey) -> int:
        """Admit the node with this key, and return its id."""
        request = control_pb2.RegisterNodeRequest(public_key=public_key_to_bytes(key), name=name)
        return int(self._call("RegisterNode", request).node_id)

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

    def outcome(self, run_id: int) -> RunOutcome:
        """Return how a run has ended. Without an id, the SuperLink would list only the latest."""
        listed = self._call("ListRuns", control_pb2.ListRunsRequest(run_id=run_id))
        status = listed.run_dict[run_id].status
        return RunOutcome(status.sub_status, status.details)
