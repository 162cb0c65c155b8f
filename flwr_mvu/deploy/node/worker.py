"""The process that serves one approved run. It alone opens messages and touches the data.

It lives as long as its run, so imports and a study's table stay warm. The node's service can kill
it at any time, and hears only what passes the checks of `_answer`.
"""

import contextlib
import multiprocessing
import os
import shutil
import signal
import tempfile
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from flwr.app import Context, Message, RecordDict

from flwr_mvu.deploy import adapter, wire
from flwr_mvu.deploy.adapter import Config, Envelope, Objects
from flwr_mvu.deploy.bundles import Bundle, load_component
from flwr_mvu.flower.adapter import set_identity
from flwr_mvu.flower.node import store
from flwr_mvu.flower.node.compute import Handler
from flwr_mvu.flower.records import is_from_the_mod, refusal_reply
from flwr_mvu.log import logger
from flwr_mvu.plans.limits import NodeLimits
from flwr_mvu.protocol.refusals import Refusal, RefusalCode, explained, read_refusal
from flwr_mvu.spawning import start_with_safe_path

_NOT_LOADED = "this node cannot load the app. The cause is in its own log."
_POLL_SECONDS = 1


class Job(NamedTuple):
    """All that a worker needs to serve a run."""

    bundle: Bundle
    approval_number: int
    """The app sees it as the run's id, so that all runs of one approval share one budget."""
    node_config: Config
    state: Objects
    """The run's `Context.state`, if an earlier worker has left one."""


class Task(NamedTuple):
    """One request for a worker, with what only the service knows."""

    request: Envelope
    clock_lead: float
    """By how many seconds this machine's clock is ahead of the server's."""
    stored_ids: set[str]
    """The objects of the run's state that are on the disk."""


class JobResult(NamedTuple):
    """A reply to one request, with what the audit log says about it."""

    reply: Envelope
    refusal: str = ""
    """The text of the refusal, if the reply is one."""
    is_private: bool = True
    question: str = ""
    """The name under which the mod has admitted the request."""
    state: Objects | None = None
    """The run's state, if it has changed. Its objects that are on the disk are left empty."""

    @classmethod
    def refusing(cls, request: Envelope, refusal: Refusal) -> "JobResult":
        """Return the result that answers a request with this refusal."""
        reply = request.answered(refusal_reply(request.message, refusal))
        return cls(reply, refusal.text)


class Worker:
    """The service's handle on a worker's process, which unpacks its app under `scratch`."""

    def __init__(self, job: Job, scratch: Path) -> None:
        scratch.mkdir(exist_ok=True)
        self._folder = Path(tempfile.mkdtemp(dir=scratch))
        self._unsent_job: Job | None = job

        spawn = multiprocessing.get_context("spawn")
        self._pipe, workers_end = spawn.Pipe()
        self._process = spawn.Process(target=_main, args=(workers_end, self._folder))
        start_with_safe_path(self._process)
        workers_end.close()

    def answer(self, task: Task, is_wanted: Callable[[], bool]) -> JobResult | None:
        """Return a request's result, or None if the process dies or `is_wanted` turns false."""
        try:
            # As an argument of the process, a large job would block its start if it died early.
            if self._unsent_job:
                self._pipe.send(self._unsent_job)
                self._unsent_job = None
            self._pipe.send(task)
            while not self._pipe.poll(_POLL_SECONDS):
                if not (self._process.is_alive() and is_wanted()):
                    return None
            result: JobResult = self._pipe.recv()
        except (EOFError, ConnectionError):
            return None
        return result

    def stop(self) -> None:
        """Kill the process, and delete its copy of the app."""
        self._process.kill()
        self._process.join()
        self._pipe.close()
        shutil.rmtree(self._folder, ignore_errors=True)


def _main(pipe: Connection, folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The node ends this process.
    adapter.colour_log_only_on_a_terminal()
    with contextlib.suppress(EOFError, ConnectionError):
        _serve(pipe, folder)
    os._exit(0)  # No thread of the app outlives the node.


def _serve(pipe: Connection, folder: Path) -> None:
    """Take a job from the pipe, and then answer each request that follows."""
    job: Job = pipe.recv()
    task: Task = pipe.recv()
    metadata = task.request.message.metadata
    set_identity(metadata.run_id, metadata.dst_node_id)
    store.app_name.set(job.bundle.name)
    client = _load_client(job.bundle, folder)
    context = Context(
        run_id=job.approval_number,
        node_id=metadata.dst_node_id,
        node_config=job.node_config,
        state=adapter.inflate(job.state) if job.state else RecordDict(),
        run_config=job.bundle.config,
    )
    job.state.clear()

    while True:
        store.question_name.set("")
        result = _answer(client, task, context)
        state = _changed_state(context.state, task.stored_ids)
        pipe.send(result._replace(question=store.question_name.get(), state=state))
        del task, result, state  # Each may be as large as the model.
        task = pipe.recv()


def _changed_state(state: RecordDict, stored_ids: set[str]) -> Objects | None:
    """Return the state for `JobResult`. Frozen arrays would else be written in every round."""
    objects = adapter.deflate(state)
    if objects.keys() == stored_ids:
        return None
    return {name: b"" if name in stored_ids else data for name, data in objects.items()}


def _load_client(bundle: Bundle, folder: Path) -> Handler:
    """Return the bundle's ClientApp, or a handler that refuses if it cannot be loaded.

    A study's comes from the installed library, and none of its files is unpacked.
    """
    try:
        if bundle.is_study:
            return load_component(bundle.client_app, folder=None)
        bundle.unpack(folder)
        return load_component(bundle.client_app, folder)
    except Exception:
        logger.exception("flwr-mvu: cannot load %r. Install what it needs here.", bundle.name)
        return lambda message, _: refusal_reply(message, Refusal(_NOT_LOADED))


def _answer(client: Handler, task: Task, context: Context) -> JobResult:
    """Call the app, and let no exception's text leave the node."""
    request = task.request
    try:
        message = request.open(request.objects)
        message.metadata.created_at += task.clock_lead  # It expires by the server's clock.
        result = _checked_result(request, client(message, context), context)
        return _within_limit(request, result)
    except Refusal as raised:
        # Behind some of Flower's mods, MVUMod wraps its refusal in the text of another.
        return JobResult.refusing(request, read_refusal(str(raised)) or raised)
    except Exception:
        logger.exception("flwr-mvu: the app has failed.")
        return JobResult.refusing(request, Refusal.of(RefusalCode.OUTSIDE_THE_MOD))


def _checked_result(request: Envelope, reply: Message, context: Context) -> JobResult:
    """Pass on the mod's reply or refusal. Raise for any other, unless the operator allows it."""
    if reply.has_error():
        reason = reply.error.reason or ""
        if read_refusal(reason) is None:
            raise RuntimeError(f"The app returned an error: {reason}")
        return JobResult(request.answered(reply), refusal=explained(reason))

    is_empty = not any(reply.content.values())
    is_private = is_empty or is_from_the_mod(reply.content)
    if not is_private and NodeLimits.from_config(context.node_config).block_metrics:
        raise RuntimeError("Its reply is not the mod's, so it stays here.")
    return JobResult(request.answered(reply), is_private=is_private)


def _within_limit(request: Envelope, result: JobResult) -> JobResult:
    """Refuse in place of a reply that no line can carry. The size is the same for any data."""
    size = wire.framed_size(result.reply.objects.values())
    if size <= wire.MAX_MESSAGE_BYTES:
        return result
    cause = (
        f"the reply has {size:,} bytes, and a message may have {wire.MAX_MESSAGE_BYTES:,}. Send "
        "fewer bits a coordinate, or train fewer parameters."
    )
    logger.error("flwr-mvu: %s", cause)
    return JobResult.refusing(request, Refusal(cause, RefusalCode.UNFINISHED))
