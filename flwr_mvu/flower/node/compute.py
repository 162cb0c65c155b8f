"""The second step: have the app's handler turn each unit into a bounded vector, and add them.

The app's code runs only here. It gets no ledger and no key, and no text of its own gets out.
"""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context, Message, MessageType, RecordDict

from flwr_mvu.accounting.spend import CLIENT, DEVICE
from flwr_mvu.flower.node.download import copy_set_aside
from flwr_mvu.flower.node.store import record_in_state, say_once_a_run
from flwr_mvu.flower.records import RECORD, type_of, view_arrays
from flwr_mvu.log import logger
from flwr_mvu.per_example import ModelMismatchError, UnsupportedAppError
from flwr_mvu.per_example.advice import advise_on_updates
from flwr_mvu.per_example.task import HandlerCall, SumTask, current_call
from flwr_mvu.protocol.refusals import Refusal, RefusalCode
from flwr_mvu.queries.update import Arrays, Update

Handler = Callable[[Message, Context], Message]

_UNFIT_KEY = "mvu-unfit"
"""In the run's state: the refusal that each type of message has met."""
_OTHER_MODEL = (
    "this node's frozen weights are not the server's. Its own log names the first, and the cure."
)
_OTHER_ARRAYS = (
    "the handler's reply does not match the model. Return every float array with its name and "
    "shape, or exclude it in the strategy."
)
_NO_TORCH = "torch is not installed on this node. Install flwr-mvu[torch] there."
_NO_PACKAGE = "this node lacks a package that its log names. Install the app's dependencies there."
_WRONG_HANDLER = {
    MessageType.TRAIN: (
        "with add-remove adjacency, the handler must use example_level_reply or "
        "example_gradients_reply."
    ),
    MessageType.EVALUATE: (
        "for a private evaluation, the handler must use example_evaluation_reply."
    ),
    MessageType.QUERY: (
        "for private statistics, the query handler must use example_statistics_reply."
    ),
}


class UnfitRefusal(Refusal):
    """The app cannot work, whatever its rows hold. The library has read none of them."""


def check_fit(context: Context, message_type: str) -> None:
    """Repeat the refusal that this type of message has met in this run, without the handler."""
    reason = record_in_state(context, _UNFIT_KEY).get(message_type)
    if reason:
        raise Refusal(str(reason))


def compute(
    task: SumTask[Any], update: str, message: Message, context: Context, handler: Handler
) -> np.ndarray:
    """Return one vector for each payload, as the rows of an array.

    If the task hides failures, no row of the data can make this raise. A handler that fails then
    gives what a node without data adds, or the sum that it had finished.
    """
    try:
        vectors = vectors_of(task, update, message, context, handler)
        return task.query.each_with_its_vote(vectors) if _is_for_clients(task) else vectors
    except Refusal as refusal:
        if not task.hides_failures:
            raise
        if isinstance(refusal, UnfitRefusal):
            # This shows that the handler got as far as the reply, so a run may see it only once.
            reasons = {**record_in_state(context, _UNFIT_KEY), type_of(message): refusal.text}
            context.state[_UNFIT_KEY] = ConfigRecord(reasons)
            raise
        logger.error(
            "flwr-mvu: %s The failure is hidden from the server: this round is charged, and "
            "sends %s. Try the app with flwr-mvu check, which spends nothing.",
            refusal,
            "nothing but noise" if task.total is None else "the finished sum",
        )
    if task.total is not None:
        return _as_vectors(task, task.total)
    payloads = len(task.devices) if task.devices else 1
    return np.tile(task.query.blank(), (payloads, 1))


def vectors_of(
    task: SumTask[Any], update: str, message: Message, context: Context, handler: Handler
) -> np.ndarray:
    """Call the handler, and return one vector for each payload. Any failure raises `Refusal`.

    `update` says what a train handler returns for a client or a device: "weights" or "gradients".
    """
    model_key = next(iter(message.content.array_records), "")
    if task.devices is not None:
        due = ConfigRecord({"devices": list(task.devices)})
        message.content = RecordDict({**message.content, RECORD: due})
    try:
        if _is_for_clients(task):
            with _frozen_layers_refused(task):
                reply = call_handler(handler, message, context, task)
            return _updates(task, reply.content, model_key, update)

        call_handler(handler, message, context, task)  # The library's replies fill in the total.
        if task.total is None or len(task.total) != task.query.dimension:
            task.total = None
            raise Refusal(_WRONG_HANDLER.get(type_of(message), _WRONG_HANDLER[MessageType.QUERY]))
        return _as_vectors(task, task.total)
    finally:
        for topic, text in (task.advice | task.findings).items():
            say_once_a_run(context, topic, text)


def _is_for_clients(task: SumTask[Any]) -> bool:
    """Return whether the handler trains by itself, and returns whole updates."""
    return isinstance(task.query, Update) and task.unit in (CLIENT, DEVICE)


def _as_vectors(task: SumTask[Any], total: np.ndarray) -> np.ndarray:
    """Return the sum as the one row of an array. An update points against the gradients."""
    if isinstance(task.query, Update):
        np.negative(total, out=total)
    return total[np.newaxis]


def call_handler(
    handler: Handler, message: Message, context: Context, task: SumTask[Any] | None = None
) -> Message:
    """Return the handler's reply. A failure goes to the node's log, and raises a public refusal."""
    call = HandlerCall(task)
    token = current_call.set(call)
    mods_state = {
        key: record
        for key, record in context.state.items()
        if key.startswith("mvu-") and isinstance(record, ConfigRecord)
    }
    try:
        with copy_set_aside(context):
            reply = handler(message, context)
        _raise_if_failed(reply)
        return reply
    except (Exception, SystemExit) as error:
        logger.exception("flwr-mvu: the handler failed. This cause stays on the node.")
        raise _public_refusal(error, call) from None
    finally:
        current_call.reset(token)
        context.state.update(mods_state)  # The handler may have cleared or replaced the state.


def _raise_if_failed(reply: Message) -> None:
    if reply.has_error():
        raise RuntimeError(f"The handler returned an error: {reply.error.reason}")
    for name, record in reply.content.config_records.items():
        if name.endswith("res.status") and record.get("code"):  # A NumPyClient's failure.
            raise RuntimeError(f"The client returned the status {dict(record)}")


def _public_refusal(error: BaseException, call: HandlerCall) -> Refusal:
    """Return the refusal for a handler's failure. Its text is always the library's own."""
    task = call.task
    has_read_rows = task is not None and task.has_read_rows
    if isinstance(error, UnsupportedAppError) and not has_read_rows:
        if isinstance(error, ModelMismatchError) and task and task.hides_failures:
            return UnfitRefusal(_OTHER_MODEL)
        return UnfitRefusal(str(error))
    if isinstance(error, ModuleNotFoundError):
        return Refusal(_NO_TORCH if error.name == "torch" else _NO_PACKAGE)
    if call.explanation:
        return Refusal(call.explanation)
    return Refusal.of(RefusalCode.HANDLER_FAILED)


def _frozen_layers_refused(task: SumTask[Update]) -> AbstractContextManager[None]:
    """Return a block that refuses a torch model whose frozen layers would get noise.

    A handler that trains by itself shows its model only when it loads the weights into it.
    """
    if "torch" not in sys.modules:
        return nullcontext()
    from flwr_mvu.per_example.torch.frozen import refused_on_loading

    return refused_on_loading(task.arrays, task.query.shapes)


def _updates(task: SumTask[Update], content: RecordDict, model_key: str, update: str) -> np.ndarray:
    """Return the change of each client or device, from the reply. The mechanism clips it."""
    query = task.query
    try:
        record = content.array_records.get(model_key)
        if record is None:  # Take the record that has the most of the model's names.
            records = content.array_records.values()
            record = max(records, key=lambda each: len(query.shapes.keys() & each.keys()))
        before = task.arrays if update == "weights" else None
        after = view_arrays(record)
        if task.devices is None:
            updates = query.gradients.vectors(before, after, leading=())[np.newaxis]
        else:
            updates = _stacked_updates(query.gradients, before, after, due=len(task.devices))
        task.advice.update(advise_on_updates(task, updates))
        return updates
    except Exception:
        logger.exception("flwr-mvu: cannot encode the handler's reply.")
        raise Refusal(_OTHER_ARRAYS) from None


def _stacked_updates(query: Update, before: Arrays | None, after: Arrays, due: int) -> np.ndarray:
    """Return a row for each device that has not dropped out: its row is missing, or holds NaN.

    Only a simulated node stands for several devices, so their number may depend on the data.
    """
    first_name = next(iter(query.shapes))
    rows = min(len(after[first_name]), due)
    updates = query.vectors(before, after, leading=(rows,))
    has_dropped_out = np.isnan(updates.max(axis=1))
    return updates[~has_dropped_out] if has_dropped_out.any() else updates
