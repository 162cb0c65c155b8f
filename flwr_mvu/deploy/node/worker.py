"""The process that serves one approved run. It alone opens messages and touches the data."""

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

from flwr_mvu.deploy import adapter
from flwr_mvu.deploy.adapter import Config, Envelope, Objects
from flwr_mvu.deploy.bundles import Bundle, load
from flwr_mvu.flower.adapter import set_identity
from flwr_mvu.flower.node import store
from flwr_mvu.flower.node.compute import Handler
from flwr_mvu.flower.records import is_from_the_mod, refusal_reply
from flwr_mvu.log import logger
from flwr_mvu.plans.limits import NodeLimits
from flwr_mvu.protocol import refusals

_NOT_LOADED = "this node cannot load the app. The cause is in its own log."


class Job(NamedTuple):
    bundle: Bundle
    approval: int
    node_config: Config
    state: Objects


class JobResult(NamedTuple):
    reply: Envelope
    refusal: str = ""
    is_private: bool = True
    question: str = ""
    """The name under which the mod has admitted it."""
    state: Objects | None = None
    """The run's state, if it has changed."""

    @classmethod
    def refusing(cls, request: Envelope, reason: str) -> "JobResult":
        return cls(request.answered(refusal_reply(request.message, reason)), reason)


class Worker:
    def __init__(self, job: Job, scratch: Path) -> None:
        scratch.mkdir(exist_ok=True)
        self._folder = Path(tempfile.mkdtemp(dir=scratch))
        processes = multiprocessing.get_context("spawn")
        self._pipe, theirs = processes.Pipe()
        self._process = processes.Process(target=_serve, args=(theirs, self._folder))
        self._process.start()
        theirs.close()
        self._job: Job | None = job

    def answer(self, request: Envelope, is_wanted: Callable[[], bool]) -> JobResult | None:
        """Return None if the process has died, or if its answer is no longer wanted."""
        with contextlib.suppress(EOFError, ConnectionError):
            self._pipe.send((self._job, request))
            self._job = None
            while not self._pipe.poll(1):
                if not (self._process.is_alive() and is_wanted()):
                    return None
            return JobResult(*self._pipe.recv())
        return None

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()
        shutil.rmtree(self._folder, ignore_errors=True)


def _serve(pipe: Connection, folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The node ends this process.
    with contextlib.suppress(EOFError, ConnectionError):
        job, request = pipe.recv()
        metadata, known = request.message.metadata, job.state
        set_identity(metadata.run_id, metadata.dst_node_id)
        store.app_name.set(job.bundle.name)
        client, state = (
            _client(job.bundle, folder),
            adapter.inflate(known) if known else RecordDict(),
        )
        context = Context(
            job.approval, metadata.dst_node_id, job.node_config, state, job.bundle.config
        )
        while True:
            store.question_name.set("")
            outcome = _answer(client, request, context)
            now = adapter.deflate(context.state)
            changed = None if now == known else now
            pipe.send(tuple(outcome._replace(question=store.question_name.get(), state=changed)))
            known, request = now, pipe.recv()[1]
    os._exit(0)  # No thread of the app outlives the node.


def _client(bundle: Bundle, folder: Path) -> Handler:
    """A study comes from the installed library."""
    try:
        if bundle.is_study:
            return load(bundle.client_app, None)
        bundle.unpack(folder)
        return load(bundle.client_app, folder)
    except Exception:
        logger.exception("flwr-mvu: cannot load %r. Install what it needs here.", bundle.name)
        return lambda message, _: refusal_reply(message, _NOT_LOADED)


def _answer(client: Handler, request: Envelope, context: Context) -> JobResult:
    """No text of the app's leaves the node, and no reply but the mod's unless the operator says."""
    try:
        reply: Message = client(request.open(request.objects), context)
        if reply.has_error():
            reason = reply.error.reason or ""
            if not refusals.refusal_in(reason):
                raise RuntimeError(f"The app returned an error: {reason}")
            return JobResult(request.answered(reply), refusals.explained(reason))
        is_private = is_from_the_mod(reply.content) or not any(reply.content.values())
        if not is_private and NodeLimits.from_config(context.node_config).block_metrics:
            raise RuntimeError("Its reply is not the mod's, so it stays here.")
        return JobResult(request.answered(reply), "", is_private)
    except refusals.Refusal as refusal:
        return JobResult.refusing(request, refusals.refusal_in(str(refusal)) or str(refusal))
    except Exception:
        logger.exception("flwr-mvu: the app has failed.")
        return JobResult.refusing(request, refusals.OUTSIDE_THE_MOD)
