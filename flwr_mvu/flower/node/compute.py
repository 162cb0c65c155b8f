"""The second step: have the app's handler turn each unit into a bounded vector, and add them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context, Message, RecordDict

from flwr_mvu.accounting.spend import CLIENT, DEVICE
from flwr_mvu.flower.node.store import say_once_a_run
from flwr_mvu.flower.records import RECORD, type_of, view_arrays
from flwr_mvu.log import logger
from flwr_mvu.protocol.refusals import HANDLER_FAILED, Refusal
from flwr_mvu.queries.update import Update
from flwr_mvu.sums import OtherModel
from flwr_mvu.sums.advice import advise_on_updates
from flwr_mvu.sums.task import Call, Task, current_call

Handler = Callable[[Message, Context], Message]
OTHER_MODEL_KEY = "mvu-other-model"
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


class _OtherModelRefusal(Refusal):
    """No row has been read."""


def compute(
    task: Task[Any], update: str, message: Message, context: Context, handler: Handler
) -> np.ndarray:
    """Return one row for each payload. If the task hides failures, no row can make this raise."""
    trains, model_key = isinstance(task.query, Update), [*message.content.array_records, ""][0]
    if task.devices is not None:
        due = ConfigRecord({"devices": list(task.devices)})
        message.content = RecordDict({**message.content, RECORD: due})
    try:
        reply = call_handler(handler, message, context, task)
        if trains and task.unit in (CLIENT, DEVICE):
            return _updates(task, reply.content, model_key, update)
        if task.total is None or len(task.total) != task.query.dimension:
            task.total = None
            raise Refusal(_WRONG_HANDLER.get(type_of(message), _WRONG_HANDLER["query"]))
    except Refusal as refusal:
        if not task.hides_failures:
            raise
        if isinstance(refusal, _OtherModelRefusal):
            # This shows that the handler got as far as the reply, so a run may see it once.
            context.state[OTHER_MODEL_KEY] = ConfigRecord()
            raise Refusal(OTHER_MODEL) from None
        logger.error(
            "flwr-mvu: %s The failure is hidden from the server: this round is charged, and "
            "sends %s. Try the app with flwr-mvu check, which spends nothing.",
            *(refusal, "nothing but noise" if task.total is None else "the finished sum"),
        )
    finally:
        for topic, text in task.advice.items():
            say_once_a_run(context, topic, text)
    if task.total is None:
        return np.tile(task.query.blank(), (len(task.devices or [0]), 1))
    return (np.negative(task.total, out=task.total) if trains else task.total)[None]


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
        kind = _OtherModelRefusal if isinstance(error, OtherModel) else Refusal
        logger.exception("flwr-mvu: the handler failed. This cause stays on the node.")
        raise kind(call.explanation or HANDLER_FAILED) from None
    finally:
        current_call.reset(token)
        context.state.update(saved)  # The handler may have cleared or replaced the state.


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
