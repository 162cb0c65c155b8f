"""All that real nodes and their server use of Flower's private API.

tests/processes/test_adapter.py holds it against a real SuperLink.
"""

import base64
import contextlib
import hashlib
import os
import time
from collections.abc import Callable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import httpx
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import ConfigRecord, Error, Message, RecordDict

from flwr_mvu.flower.adapter import set_identity

TESTED = "1.42"
LOOPBACK = "127.0.0.1"
MAX_BODY_BYTES, MAX_MESSAGE_BYTES = 2**28, 2**31
NODE_PATHS = frozenset(
    f"/v1/fleet/{name}"
    for name in (
        *("activate-node", "deactivate-node", "send-node-heartbeat", "get-run", "get-fab"),
        *("pull-messages", "pull-object", "confirm-message-received"),
        *("push-messages", "push-object"),
    )
)
_HEARTBEAT_SECONDS = 30
"""The SuperLink takes a node for dead after twice this."""
_OBJECT_SECONDS = 600
Config = dict[str, Any]
Objects = dict[str, bytes]
"""A message or a record in Flower's wire format, by content hash. The last is the root."""


def _differs(cause: object) -> ValueError:
    return ValueError(
        f"This command speaks the protocol of Flower {TESTED}, and Flower {version('flwr')} "
        f'differs ({cause}). Upgrade flwr-mvu, or run pip install "flwr=={TESTED}.*".'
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
    raise _differs(error) from error


class Unreachable(ConnectionError):
    """The SuperLink cannot answer just now, so the call is worth another try."""


class Rejected(RuntimeError):
    """The SuperLink has said no, or something that makes no sense."""


class Unknown(Rejected):
    """The SuperLink does not know this node by this id."""


def check_flower() -> str:
    """Raise if the installed Flower does not fit this adapter. Return a warning, or nothing."""
    try:
        set_identity(1, 1)
        sent = Message(RecordDict({"a": ConfigRecord({"b": 1})}), 2, "query")
        asked = Envelope.of(sent)
        answer = asked.answered(asked.open(deflate(sent)))
        if answer.open(answer.objects).content["a"]["b"] != 1:
            raise ValueError("a message does not come back as it was")
        for name in ("ActivateNode", "PullMessages", "PushMessages", "GetRun", "GetFab"):
            getattr(FleetHttpClient, name)
    except Exception as error:
        raise _differs(f"{type(error).__name__}: {error}") from error
    if version("flwr").startswith(f"{TESTED}."):
        return ""
    return f"This is tested with Flower {TESTED}. With {version('flwr')} its self-test passes."


def build_bundle(folder: Path) -> bytes:
    return build_fab_from_disk(folder)


def flat_config(table: Config) -> Config:
    return dict(flatten_dict(table))


def parse_pairs(text: str) -> Config:
    return parse_config_args([text])


def deflate(item: Message | RecordDict) -> Objects:
    nested = inflatable_object.get_all_nested_objects(item)
    root = nested.pop(item.object_id)
    return {key: each.deflate() for key, each in (nested | {root.object_id: root}).items()}


def inflate(objects: Objects) -> Any:
    return inflatable_utils.inflate_object_from_contents([*objects][-1], dict(objects))


class Envelope(NamedTuple):
    """A message without its content, the tree of its objects, and those that are at hand."""

    head: bytes
    tree: bytes
    objects: Objects

    @classmethod
    def of(cls, message: Message) -> "Envelope":
        message.metadata.__dict__["_message_id"] = message.object_id
        head = serde.message_to_proto(remove_content_from_message(message))
        tree = inflatable_object.get_object_tree(message)
        return cls(head.SerializeToString(), tree.SerializeToString(), deflate(message))

    @property
    def message(self) -> Message:
        return serde.message_from_proto(message_pb2.Message.FromString(self.head))

    def open(self, objects: Objects) -> Message:
        """The metadata is the envelope's, whatever the objects say."""
        return make_message(self.message.metadata, inflate(objects).content)

    def answered(self, reply: Message) -> "Envelope":
        """Return the reply with the request's time, as its own would tell how long it took."""
        asked = self.message
        body: Any = Error(reply.error.code, reply.error.reason) if reply.has_error() else None
        fresh = Message(body or reply.content, reply_to=asked)
        fresh.metadata.created_at = asked.metadata.created_at
        fresh.metadata.ttl = asked.metadata.ttl
        return Envelope.of(fresh)


class _Client:
    def __init__(self, kind: Any, address: str, authority: bytes | None, *signers: Any) -> None:
        if (host := address.rpartition(":")[0]) in (LOOPBACK, "localhost"):
            for name in ("NO_PROXY", "no_proxy"):
                if host not in (hosts := os.environ.get(name, "")).split(","):
                    os.environ[name] = f"{hosts},{host}".strip(",")
        interceptors = [RuntimeVersionHttpInterceptor(component_name="flwr-mvu"), *signers]
        self._calls = kind.from_server_address(address, not authority, authority, interceptors)
        http = vars(self._calls)["_client"]
        http.follow_redirects, http.headers["accept-encoding"] = False, "identity"
        if kind is FleetHttpClient:
            http.event_hooks["response"] = [_check_size]

    def _call(self, name: str, request: object) -> Any:
        return _translated(lambda: getattr(self._calls, name)(request))


def _check_size(response: httpx.Response) -> None:
    size = response.headers.get("content-length", "")
    if "content-encoding" in response.headers or not size.isdigit() or int(size) > MAX_BODY_BYTES:
        raise Unreachable(f"an answer must state its size, of at most {MAX_BODY_BYTES:,} bytes")


def _translated(call: Callable[[], Any]) -> Any:
    try:
        return call()
    except httpx.HTTPStatusError as error:
        code, text = error.response.status_code, error.response.text[:300]
        if code >= 500 or code in (408, 429):
            raise Unreachable(f"it answers {code}") from error
        raise (Unknown if code == 401 else Rejected)(f"it answers {code}: {text}") from error
    except httpx.HTTPError as error:
        raise Unreachable(str(error) or type(error).__name__) from error
    except ValueError as error:
        raise Rejected(str(error)) from error


class Fleet(_Client):
    """A node's calls to the SuperLink."""

    def __init__(self, address: str, authority: bytes, key: ec.EllipticCurvePrivateKey) -> None:
        signer = NodeAuthHttpInterceptor(key, key.public_key())
        super().__init__(FleetHttpClient, address, authority, signer)
        self._public, self.node_id = public_key_to_bytes(key.public_key()), 0

    @property
    def _node(self) -> Node:
        return Node(node_id=self.node_id)

    def sign_on(self) -> None:
        request = fleet_pb2.ActivateNodeRequest(
            public_key=self._public, heartbeat_interval=_HEARTBEAT_SECONDS
        )
        self.node_id = self._call("ActivateNode", request).node_id

    def sign_off(self) -> None:
        self._call("DeactivateNode", fleet_pb2.DeactivateNodeRequest(node_id=self.node_id))

    def beat(self) -> None:
        """This also signs on a node that still has its id."""
        request = heartbeat_pb2.SendNodeHeartbeatRequest(
            node=self._node, heartbeat_interval=_HEARTBEAT_SECONDS
        )
        if not self._call("SendNodeHeartbeat", request).success:
            raise Unknown("it does not know this node's id")

    def pull(self) -> Envelope | None:
        """The SuperLink hands out each message once."""
        got = self._call("PullMessages", fleet_pb2.PullMessagesRequest(node=self._node))
        for head, tree in zip(got.messages_list, got.message_object_trees, strict=False):
            head = message_pb2.Message(metadata=head.metadata)
            head.content.SetInParent()
            return Envelope(head.SerializeToString(), tree.SerializeToString(), {})
        return None

    def app_of(self, run_id: int) -> tuple[bytes, Config, bool]:
        """Return a run's bundle, its overrides, and whether it is an agent."""
        run = self._call("GetRun", run_pb2.GetRunRequest(node=self._node, run_id=run_id)).run
        request = fab_pb2.GetFabRequest(node=self._node, hash_str=run.fab_hash, run_id=run_id)
        bundle = self._call("GetFab", request).fab.content
        overrides = _translated(lambda: serde.user_config_from_proto(run.override_config))
        return bundle, dict(overrides), run.primary_task_type == TaskType.AGENT_APP

    def is_running(self, run_id: int) -> bool:
        with contextlib.suppress(Rejected):
            return bool(self._call("GetRun", run_pb2.GetRunRequest(node=self._node, run_id=run_id)))
        return False

    def objects_of(self, envelope: Envelope) -> Objects:
        """Wait for those that the server is still uploading."""
        run_id, objects, size = envelope.message.metadata.run_id, Objects(), 0
        deadline, tree = time.time() + _OBJECT_SECONDS, message_pb2.ObjectTree.FromString
        for each in inflatable_object.iterate_object_tree(tree(envelope.tree)):
            key, pause = each.object_id, 0.02
            request = message_pb2.PullObjectRequest(node=self._node, run_id=run_id, object_id=key)
            while key not in objects:
                if not (got := self._repeated("PullObject", request)).object_found:
                    raise Rejected("a part of the message is gone")
                if (size := size + len(got.object_content)) > MAX_MESSAGE_BYTES:
                    raise Rejected(f"a message has at most {MAX_MESSAGE_BYTES:,} bytes")
                if got.object_available:
                    objects[key] = got.object_content
                elif time.time() > deadline:
                    raise Rejected("a part of the message never came")
                else:
                    time.sleep(pause := min(2 * pause, 1))
        return objects

    def _repeated(self, name: str, request: object) -> Any:
        """One failure among many objects must not send a node back to the first."""
        for pause in (0.1, 0.3, 1):
            with contextlib.suppress(Unreachable):
                return self._call(name, request)
            time.sleep(pause)
        return self._call(name, request)

    def push(self, reply: Envelope) -> None:
        """To push a reply twice does no harm."""
        head, node = message_pb2.Message.FromString(reply.head), self._node
        run_id, tree = head.metadata.run_id, message_pb2.ObjectTree.FromString(reply.tree)
        request = fleet_pb2.PushMessagesRequest(
            node=node, messages_list=[head], message_object_trees=[tree]
        )
        got = self._call("PushMessages", request)
        # Once the server has seen the envelope, the SuperLink names no objects, but still waits
        # for them in the earlier session.
        for key in reply.objects.keys() & {*got.objects_to_push} or reply.objects:
            part = message_pb2.PushObjectRequest(
                node=node, run_id=run_id, object_id=key, object_content=reply.objects[key]
            )
            part.session_id = got.session_id if got.objects_to_push else ""
            self._repeated("PushObject", part)
        received = message_pb2.ConfirmMessageReceivedRequest(
            node=node, run_id=run_id, message_object_id=head.metadata.reply_to_message_id
        )
        self._call("ConfirmMessageReceived", received)


class Listed(NamedTuple):
    node_id: int
    name: str
    key: str
    status: str
    """registered, online, offline or unregistered."""


def key_text(key: ec.EllipticCurvePublicKey) -> str:
    """Return a node's key as `Listed` has it."""
    return base64.b64encode(public_key_to_bytes(key)).decode()


class Control(_Client):
    """The coordinator's calls to a SuperLink on this machine."""

    def __init__(self, port: int, authority: bytes | None) -> None:
        super().__init__(ControlHttpClient, f"{LOOPBACK}:{port}", authority)

    def nodes(self) -> list[Listed]:
        return [
            Listed(each.node_id, each.name, base64.b64encode(each.public_key).decode(), each.status)
            for each in self._call("ListNodes", control_pb2.ListNodesRequest()).nodes_info
        ]

    def register(self, name: str, key: str) -> None:
        request = control_pb2.RegisterNodeRequest(public_key=base64.b64decode(key), name=name)
        self._call("RegisterNode", request)

    def unregister(self, node_id: int) -> None:
        self._call("UnregisterNode", control_pb2.UnregisterNodeRequest(node_id=node_id))

    def submit(self, bundle: bytes, overrides: Mapping[str, Any], nodes: int | None = None) -> int:
        """Return the run's id. `nodes` is for a simulation."""
        request = control_pb2.StartRunRequest(
            fab=fab_pb2.Fab(hash_str=hashlib.sha256(bundle).hexdigest(), content=bundle),
            override_config=serde.user_config_to_proto(dict(overrides)),
        )
        if nodes:
            simulation = SimulationConfig(num_supernodes=nodes, client_resources_num_cpus=1)
            request.override_federation_config.CopyFrom(simulation)
        return int(self._call("StartRun", request).run_id)

    def stop(self, run_id: int) -> None:
        self._call("StopRun", control_pb2.StopRunRequest(run_id=run_id))

    def logs(self, run_id: int) -> Iterator[str]:
        """Yield the ServerApp's output in pieces, until the run is over."""
        stream = self._calls.StreamLogs(control_pb2.StreamLogsRequest(run_id=run_id))
        while (piece := _translated(lambda: next(stream, None))) is not None:
            yield piece.log_output

    def outcomes(self) -> dict[int, tuple[str, str]]:
        """Return for each run "completed", "failed", "stopped" or, until then, "", and why."""
        runs = self._call("ListRuns", control_pb2.ListRunsRequest()).run_dict
        return {key: (run.status.sub_status, run.status.details) for key, run in runs.items()}
