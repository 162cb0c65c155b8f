"""All that the plugin uses of Flower's private API, and of its insides.

A new version of Flower may change any of it. tests/flower/test_flowers_internals.py holds each
reading against plain Flower.
"""

import hashlib
import inspect
import json
import secrets
from collections.abc import Iterator
from functools import partial, wraps
from types import FrameType, SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from flwr.app import Array, ArrayRecord, Error, Message, RecordDict
from flwr.clientapp import ClientApp

if TYPE_CHECKING:
    import httpx

T = TypeVar("T")

_MOD_WRAPPER = "new_ffn"
"""The closure in which Flower nests one mod, `_mod`, around the next function, `_ffn`."""
_SIMULATION_ENGINE = "flwr.simulation.ray_transport.ray_actor"
_SUPERNODE = ("flwr.supernode.", "flwr.compat.client.app")
_SHORT_BACKOFF_SECONDS = 0.05
_ANY_OBJECT_ID = "0" * 64
_Sizes = dict[str, int]
"""The bytes of each object of a tree, by its id. The root comes first."""


class RunningApp(NamedTuple):
    """What the call stack shows of the ClientApp that is handling a message."""

    app: ClientApp | None
    """None if no ClientApp is among the callers."""
    mods: list[Any]
    """The mods that have been called and have not returned, the innermost first."""


def running_app() -> RunningApp:
    """Return the nearest ClientApp among the callers, and the mods between it and here.

    Flower tells a mod nothing of its surroundings.
    """
    mods = []
    for frame in _callers(inspect.currentframe()):
        if frame.f_code.co_name == _MOD_WRAPPER and "_mod" in frame.f_locals:
            mods.append(frame.f_locals["_mod"])
        elif frame.f_code is ClientApp.__call__.__code__:
            return RunningApp(frame.f_locals["self"], mods)
    return RunningApp(None, mods)


def mods_around(handler: Any) -> list[Any]:
    """Return the mods that Flower has wrapped around a handler, the outermost first."""
    mods = []
    while getattr(handler, "__name__", "") == _MOD_WRAPPER:
        cells = zip(handler.__code__.co_freevars, handler.__closure__ or (), strict=True)
        nested = {name: cell.cell_contents for name, cell in cells}
        mods.append(nested.get("_mod"))
        handler = nested.get("_ffn")
    return mods


def mods_by_handler(client: object) -> dict[str, list[Any]] | None:
    """Return the mods around each of a ClientApp's handlers, or None if they cannot be seen.

    A handler's name is its type of message and its action, such as "evaluate.default".
    """
    registered = getattr(client, "_registered_funcs", None)
    if registered is None:
        return None
    return {name: mods_around(handler) for name, handler in registered.items()}


def handlers(client: object) -> list[str]:
    """Return the names of a ClientApp's handlers, as far as they can be seen."""
    return list(mods_by_handler(client) or ())


def is_called_by_a_supernode() -> bool:
    """Return whether one of Flower's real nodes is among the callers."""
    return any(module.startswith(_SUPERNODE) for module in _calling_modules())


def is_called_by_the_simulation_engine() -> bool:
    """Return whether an actor of Flower's simulation engine is among the callers."""
    return _SIMULATION_ENGINE in _calling_modules()


def _calling_modules() -> set[str]:
    return {_module_of(frame) for frame in _callers(inspect.currentframe())}


def _callers(frame: FrameType | None) -> Iterator[FrameType]:
    """Yield a frame and its callers. Unlike `traceback`, this works out no line numbers."""
    while frame:
        yield frame
        frame = frame.f_back


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def set_identity(run: int, node: int) -> None:
    """Tell Flower which run and node this process is. No message can be made without that."""
    from flwr.supercore.task_identity import TaskIdentity

    TaskIdentity.run_id = run
    TaskIdentity.task_id = 1
    TaskIdentity.node_id = node


def allow_messages(run: int, node: int) -> None:
    """Give this process an identity, unless it has one from Flower or from an earlier call."""
    try:
        Message(RecordDict(), node, "query")
    except RuntimeError:
        set_identity(run, node)


def empty_run(run_id: int) -> Any:
    """Return Flower's record of a run, as a grid must have one."""
    from flwr.supercore.run import Run

    return Run.create_empty(run_id)


def grid_of(client: object) -> object:
    """Return the grid behind a client of Flower's older server, or None."""
    return getattr(client, "grid", None)


def nodes_awaited(caller: FrameType) -> int:
    """Return how many nodes Flower's sampling waits for, if it is this caller of a grid. Else 0."""
    if not _module_of(caller).startswith("flwr."):
        return 0
    if caller.f_code.co_name == "sample_nodes":
        return int(caller.f_locals["min_available_nodes"])
    wrapper = caller.f_back.f_locals if caller.f_back else {}
    method = wrapper.get("original_method")  # Of the older server's client manager.
    if getattr(method, "__name__", "") != "sample":
        return 0
    names = ("num_clients", "min_num_clients")
    arguments = dict(zip(names, wrapper["args"], strict=False)) | wrapper["kwargs"]
    minimum = arguments.get("min_num_clients")
    return int(arguments.get("num_clients", 0) if minimum is None else minimum)


def give_id(message: Message) -> None:
    """Give a message a new id, as the SuperLink does."""
    vars(message.metadata)["_message_id"] = secrets.token_hex(16)


def readdressed(message: Message, node: int, content: RecordDict) -> Message:
    """Return a message like this one, to another node and with other content."""
    metadata = _shallow_copy(message.metadata)
    metadata.dst_node_id = node
    return Message(content=content, metadata=metadata)  # type: ignore[call-overload]


def transmit(messages: list[Message], run_id: int) -> list[tuple[Message, int]]:
    """Give each message its id and its run, and return its copy and its size on Flower's wire."""
    wire = _Wire()
    transmitted = []
    for message in messages:
        give_id(message)
        vars(message.metadata)["_run_id"] = run_id
        size = wire.size_of(message)
        transmitted.append((_copy_of_message(message), size))
    return transmitted


class _Wire:
    """Measures messages that do not change meanwhile. What they share is serialised once.

    Flower sends a message as a tree of objects, each with a header that has its children's ids.
    Equal objects of one message travel once. Flower's own walk would serialise each several times.
    """

    def __init__(self) -> None:
        self._by_record: dict[int, _Sizes] = {}
        self._by_object_id: dict[str, _Sizes] = {}

    def size_of(self, message: Message) -> int:
        """Return the bytes of all of a message's objects."""
        if message.has_error():
            return len(message.deflate())
        envelope = _shallow_copy(message)
        vars(envelope)["_content"] = None
        envelope_bytes = len(envelope.deflate()) + len(_ANY_OBJECT_ID)

        records = list(map(self._of_record, message.content.values()))
        distinct_records = {next(iter(sizes)) for sizes in records}
        body = json.dumps(dict.fromkeys(message.content, _ANY_OBJECT_ID))
        children = ",".join([_ANY_OBJECT_ID] * len(distinct_records))
        content_bytes = len(f"RecordDict {children} {len(body)}\0{body}")

        objects = {key: size for sizes in records for key, size in sizes.items()}
        return envelope_bytes + content_bytes + sum(objects.values())

    def _of_record(self, record: Any) -> _Sizes:
        if id(record) not in self._by_record:
            serialised = record.deflate()
            object_id = hashlib.sha256(serialised).hexdigest()
            self._by_record[id(record)] = {object_id: len(serialised), **self._below(record)}
        return self._by_record[id(record)]

    def _below(self, parent: Any) -> _Sizes:
        sizes: _Sizes = {}
        for object_id, child in (parent.children or {}).items():
            if object_id not in self._by_object_id:
                own = {object_id: len(child.deflate())}
                self._by_object_id[object_id] = own | self._below(child)
            sizes |= self._by_object_id[object_id]
        return sizes


def _copy_of_message(message: Message) -> Message:
    copy = _shallow_copy(message)
    parts = vars(copy)
    parts["_metadata"] = _shallow_copy(message.metadata)
    if message.has_error():
        parts["_error"] = Error(message.error.code, message.error.reason)
    else:
        parts["_content"] = copy_of_records(message.content)
    return copy


def copy_of_records(records: RecordDict) -> RecordDict:
    """Return a copy that shares nothing that can change. An array's bytes cannot."""
    copy = records.copy()
    vars(copy)["_data"] = {name: copy_of_record(record) for name, record in records.items()}
    return copy


def copy_of_record(record: Any) -> Any:
    """Return a record's copy. Flower's constructors would check each value again."""
    values: dict[str, Any]
    if isinstance(record, ArrayRecord):
        values = {name: _copy_of_array(array) for name, array in record.items()}
    else:
        values = {
            key: list(each) if isinstance(each, list) else each for key, each in record.items()
        }
    return record_like(record, values)


def record_like(record: Any, values: dict[str, Any]) -> Any:
    """Return a record of the same kind with these values, which such a record has held before."""
    copy = record.copy()
    vars(copy)["_data"] = values
    return copy


def _copy_of_array(array: Array) -> Array:
    # Flower's count leaves views of the bytes behind, with which no array could be pickled.
    vars(array).pop("_chunks", None)
    copy = _shallow_copy(array)
    vars(copy)["data"] = bytes(array.data)
    return copy


def _shallow_copy(original: T) -> T:
    copy = object.__new__(type(original))
    vars(copy).update(vars(original))
    return copy


def _part_views_from_themselves() -> None:
    """Keep a view such as `content.array_records` from referring to itself.

    It holds its own bound method, which keeps the message's model until the garbage collector
    comes. That is rare where few objects are made. Apps and Flower's strategies use such views in
    every round, so the method is bound to a stand-in, and checks each value as before.
    """
    view_class: Any = type(RecordDict().array_records)
    make_view = view_class.__init__

    @wraps(make_view)
    def make_parted_view(view: Any, *arguments: Any, **keywords: Any) -> None:
        make_view(view, *arguments, **keywords)
        stand_in = SimpleNamespace(allowed_type=view.allowed_type)
        vars(view)["_check_value_fn"] = partial(view_class.check_value, stand_in)

    view_class.__init__ = make_parted_view


_part_views_from_themselves()


def let_go(response: "httpx.Response") -> None:
    """Close a response, and part it from its stream.

    The two refer to each other, which would keep both bodies until the garbage collector comes.
    """
    import httpx

    response.close()
    response.stream = httpx.ByteStream(b"")


class LettingGo:
    """An interceptor for Flower's clients, which lets go of each response that has been read."""

    def intercept(self, context: Any, call_next: Any) -> "httpx.Response":
        """Pass a call on, and return its response."""
        response: httpx.Response = call_next(context)
        if response.is_closed:
            let_go(response)
        return response


def _let_go_of_responses(grid: Any) -> None:
    client = grid._runtime_client
    if not any(isinstance(each, LettingGo) for each in client._interceptors):
        client._interceptors = (*client._interceptors, LettingGo())


def hasten(grid: Any) -> bool:
    """Return whether to poll a grid oneself, as its `send_and_receive` looks only every 3 s.

    An app's own wrapper around that method is respected. Whoever polls often meets replies that
    are half uploaded, for which Flower would sleep a whole second, so that sleep is shortened.
    Such a grid also frees each request and response at once.
    """
    if getattr(grid.send_and_receive, "__qualname__", "") != "HttpGrid.send_and_receive":
        return False
    try:
        from flwr.supercore.inflatable import inflatable_utils
    except ImportError:  # This Flower differs. Its public way still works.
        return False
    defaults = inflatable_utils.pull_objects.__kwdefaults__ or {}
    if "initial_backoff" in defaults:
        defaults["initial_backoff"] = _SHORT_BACKOFF_SECONDS
    _let_go_of_responses(grid)
    return True
