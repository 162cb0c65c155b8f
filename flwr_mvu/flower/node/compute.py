"""The second step: have the app's handler turn each unit into a bounded vector, and add them."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context, Message, RecordDict

from flwr_mvu.accounting.spend import CLIENT, DEVICE
from flwr_mvu.flower.node.store import say_once_a_run
from flwr_mvu.flower.records import RECORD, type_of, view_arrays
from flwr_mvu.log import logger
from flwr_mvu.per_example import OtherModel, UnfitApp
from flwr_mvu.per_example.advice import advise_on_updates
from flwr_mvu.per_example.task import Call, Task, current_call
from flwr_mvu.protocol.refusals import HANDLER_FAILED, Refusal
from flwr_mvu.queries.update import Update

Handler = Callable[[Message, Context], Message]
_UNFIT_KEY = "mvu-unfit"
OTHER_MODEL = (
    "this node's frozen weights are not the server's. Its own log names the first, and the cure."
)
_NO_TORCH = "torch is not installed on this node. Install flwr-mvu[torch] there."
_NO_PACKAGE = "this node lacks a package that its log names. Install the app's dependencies there."
_WRONG_HANDLER = {
    "train": "with add-remove adjacency, the handler must use example_level_reply or "
    "example_gradients_reply.",
    "evaluate": "for a private evaluation, the handler must use example_evaluation_reply.",
    "query": "for private statistics, the query handler must use example_statistics_reply.",
}


class UnfitRefusal(Refusal):
    """The app cannot work, whatever its rows hold. The library has read none of them."""


def check_fit(context: Context, kind: str) -> None:
    """Repeat the refusal that this type of message has met in this run, without the handler."""
    if reason := context.state.config_records.get(_UNFIT_KEY, ConfigRecord()).get(kind):
        raise Refusal(str(reason))


def compute(
    task: Task[Any], update: str, message: Message, context: Context, handler: Handler
) -> np.ndarray:
    """Return one row for each payload. If the task hides failures, no row can make this raise."""
    try:
        return vectors_of(task, update, message, context, handler)
    except Refusal as refusal:
        if not task.hides_failures:
            raise
        if isinstance(refusal, UnfitRefusal):
            # This shows that the handler got as far as the reply, so a run may see it once.
            earlier = context.state.config_records.get(_UNFIT_KEY, ConfigRecord())
            context.state[_UNFIT_KEY] = ConfigRecord({**earlier, type_of(message): str(refusal)})
            raise
        logger.error(
            "flwr-mvu: %s The failure is hidden from the server: this round is charged, and "
            "sends %s. Try the app with flwr-mvu check, which spends nothing.",
            *(refusal, "nothing but noise" if task.total is None else "the finished sum"),
        )
    if task.total is None:
        return np.tile(task.query.blank(), (len(task.devices or [0]), 1))
    return _as_vectors(task, task.total)


def vectors_of(
    task: Task[Any], update: str, message: Message, context: Context, handler: Handler
) -> np.ndarray:
    """Call the handler, and return one row for each payload. Any failure raises `Refusal`."""
    model_key = next(iter(message.content.array_records), "")
    if task.devices is not None:
        due = ConfigRecord({"devices": list(task.devices)})
        message.content = RecordDict({**message.content, RECORD: due})
    try:
        if isinstance(task.query, Update) and task.unit in (CLIENT, DEVICE):
            with _frozen_layers_refused(task):
                reply = call_handler(handler, message, context, task)
            return _updates(task, reply.content, model_key, update)
        call_handler(handler, message, context, task)
        if task.total is None or len(task.total) != task.query.dimension:
            task.total = None
            raise Refusal(_WRONG_HANDLER.get(type_of(message), _WRONG_HANDLER["query"]))
        return _as_vectors(task, task.total)
    finally:
        for topic, text in (task.advice | task.findings).items():
            say_once_a_run(context, topic, text)


def _as_vectors(task: Task[Any], total: np.ndarray) -> np.ndarray:
    """An update points against the sum of the gradients."""
    return (np.negative(total, out=total) if isinstance(task.query, Update) else total)[None]


def call_handler(
    handler: Handler, message: Message, context: Context, task: Task[Any] | None = None
) -> Message:
    """Return the handler's reply. Its failures go to the node's log, and raise a fixed text."""
    token, records = current_call.set(call := Call(task)), context.state.config_records
    saved = {key: record for key, record in records.items() if key.startswith("mvu-")}
    try:
        reply = handler(message, context)
        if reply.has_error():
            raise RuntimeError(f"The handler returned an error: {reply.error.reason}")
        for name, record in reply.content.config_records.items():
            if name.endswith("res.status") and record.get("code"):  # A NumPyClient's failure.
                raise RuntimeError(f"The client returned the status {dict(record)}")
        return reply
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError):
            call.explanation = _NO_TORCH if error.name == "torch" else _NO_PACKAGE
        logger.exception("flwr-mvu: the handler failed. This cause stays on the node.")
        if isinstance(error, UnfitApp) and not (task and task.has_read_rows):
            is_public = not (isinstance(error, OtherModel) and task and task.hides_failures)
            raise UnfitRefusal(str(error) if is_public else OTHER_MODEL) from None
        raise Refusal(call.explanation or HANDLER_FAILED) from None
    finally:
        current_call.reset(token)
        context.state.update(saved)  # The handler may have cleared or replaced the state.


def _frozen_layers_refused(task: Task[Update]) -> AbstractContextManager[None]:
    """A handler that trains by itself shows its model only when it loads the weights into it."""
    if "torch" not in sys.modules:
        return nullcontext()
    from flwr_mvu.per_example.torch.frozen import refused_on_loading

    return refused_on_loading(task.arrays, task.query.shapes)


def _updates(task: Task[Update], content: RecordDict, model_key: str, update: str) -> np.ndarray:
    """Return the change of each client or device. The mechanism clips it."""
    try:
        query, candidates = task.query, content.array_records
        record = candidates.get(model_key)
        if record is None:
            record = max(candidates.values(), key=lambda r: len(query.shapes.keys() & r.keys()))
        before = task.arrays if update == "weights" else None
        leading = () if task.devices is None else (len(task.devices),)
        updates = np.atleast_2d(query.vectors(before, view_arrays(record), leading))
        task.advice.update(advise_on_updates(task, updates))
        return updates
    except Exception:
        logger.exception("flwr-mvu: cannot encode the handler's reply.")
        raise Refusal(
            "the handler's reply does not match the model. Return every float array with its "
            "name and shape, or exclude it in the strategy."
        ) from None
