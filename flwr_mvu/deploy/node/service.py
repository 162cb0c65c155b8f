"""`flwr-mvu node start`: take a request, hold it against the approvals, and reply on the tick.

This process talks to the federation and keeps the records. It never opens a message's content or
runs an app: a `Worker` does that.
"""

import contextlib
import shutil
import threading
import time
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

from flwr_mvu.accounting.database import LedgerError
from flwr_mvu.deploy.adapter import Envelope, Fleet, Rejected, UnknownNode, Unreachable
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.folders import only_process
from flwr_mvu.deploy.node.records import Approval
from flwr_mvu.deploy.node.site import NodeFolder
from flwr_mvu.deploy.node.worker import Job, JobResult, Worker
from flwr_mvu.progress import printable, say
from flwr_mvu.protocol.refusals import Refusal, RefusalCode
from flwr_mvu.reports.audit import NOT_PRIVATE, REFUSAL, REPLY, AuditEvent

_NOT_RECEIVED = "this node could not take the message. The cause is in its own log."
_LONGEST_REFUSAL_NOTE = 500
_BUSY_POLL_SECONDS = 0.1
_IDLE_POLL_SECONDS = 1.0
_BUSY_SECONDS = 20
"""For so long after a request, the next is likely to come soon."""
_SHORTEST_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 3.0
_HEARTBEAT_SECONDS = 5.0
_RUN_CHECK_SECONDS = 3
_CACHED_BUNDLES = 8
_WARM_WORKERS = 2
_WORKERS_FOR_A_REQUEST = 3


class _ApprovedRun(NamedTuple):
    """What one worker serves."""

    run_id: int
    approval: Approval


class Service:
    """A running node.

    One request is in hand at a time. It and its reply are on disk until the reply has left, so a
    node that is killed goes on where it was.
    """

    def __init__(self, site: NodeFolder) -> None:
        self._site = site
        self._records = site.records
        invitation = site.invitation
        self._fleet = Fleet(invitation.address, invitation.authority.encode(), site.key())
        self._bundle_of = lru_cache(_CACHED_BUNDLES)(self._fetch_bundle)
        self._scratch = site.folder / "running"
        self._workers: dict[_ApprovedRun, Worker] = {}

        self._request: Envelope | None = None
        self._reply: Envelope | None = None
        self._may_have_paid = False
        """Whether a worker that is gone has had the request in hand."""

        self._is_signed_on = False
        self._condition = ""
        self._last_request_time = 0.0
        self._next_run_check = 0.0
        self._stopped = threading.Event()

    def serve(self) -> None:
        """Run until the process is told to stop."""
        with only_process(self._site.folder):
            self.resume()
            threading.Thread(target=self._send_heartbeats, daemon=True).start()
            try:
                self._loop()
            finally:
                self.stop()

    def resume(self) -> None:
        """Take up what the last process has left."""
        shutil.rmtree(self._scratch, ignore_errors=True)
        self._fleet.node_id = self._records.facts().get("node_id", 0)
        self._request, self._reply = self._records.unfinished()
        self._may_have_paid = self._request is not None
        self._records.note(running=[], condition="starting")

    def stop(self) -> None:
        """Kill the workers, and sign off."""
        self._stopped.set()
        self._stop_workers()
        with contextlib.suppress(Unreachable, Rejected):
            self._fleet.sign_off()

    def step(self) -> None:
        """Bring one request to its end, or wait a little for one."""
        if not self._is_signed_on:
            self._sign_on()
        if self._request is None:
            self._pull()
        if self._request is None:
            self._idle()
            return

        try:
            if self._request.message.metadata.dst_node_id == self._fleet.node_id:
                self._fleet.push(self._reply or self._answer(self._request))
        except (UnknownNode, OSError):
            raise  # The request stays in hand.
        except Exception as error:  # Its run has ended, or it is not what Flower would send.
            say(f"Dropped a message: {printable(error)}")
        self._request = None
        self._may_have_paid = False
        self._last_request_time = time.monotonic()
        self._records.hold(None)

    def _loop(self) -> None:
        """Take step after step, and pause ever longer while they fail."""
        pause = 0.0
        while not self._stopped.is_set():
            try:
                self.step()
                pause = 0.0
                continue
            except UnknownNode as error:
                self._is_signed_on = False
                self._report(f"not admitted. Has the coordinator added this card? ({error})")
            except Unreachable as error:
                address = self._site.invitation.address
                self._report(f"cannot reach {address}: {error}. Trying again.")
            except OSError as error:  # The disk.
                self._report(f"{error}. Trying again.")
            pause = min(2 * pause + _SHORTEST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
            time.sleep(pause)

    def _sign_on(self) -> None:
        """Go online. A killed node is still signed on, and only its old id gets it back in."""
        try:
            self._fleet.beat()
        except Rejected:
            try:
                self._fleet.sign_on()
            except Rejected as error:
                raise UnknownNode(error) from None
            self._stop_workers()  # They know the node by its old id.
        self._records.note(node_id=self._fleet.node_id)
        self._is_signed_on = True

    def _send_heartbeats(self) -> None:
        while not self._stopped.wait(_HEARTBEAT_SECONDS):
            if self._is_signed_on:
                with contextlib.suppress(Unreachable, Rejected):
                    self._fleet.beat()

    def _pull(self) -> None:
        try:
            self._request = self._fleet.pull()
        except Rejected as error:
            raise UnknownNode(error) from None
        self._reply = None
        self._report("connected")

    def _idle(self) -> None:
        self._stop_workers_of_ended_runs()
        is_busy = time.monotonic() < self._last_request_time + _BUSY_SECONDS
        time.sleep(_BUSY_POLL_SECONDS if is_busy else _IDLE_POLL_SECONDS)

    def _answer(self, request: Envelope) -> Envelope:
        """Return the reply to a request, once it is in the audit log and its tick has come."""
        self._records.hold(request)
        bundle = self._bundle_of(request.message.metadata.run_id)
        approval = self._records.approval(bundle.id) if bundle else None
        whole_request = self._download(request) if approval else None

        began = time.monotonic()
        epsilon = None
        if bundle and approval and whole_request:
            result = self._work(whole_request, bundle, approval)
            with contextlib.suppress(LedgerError):  # The mod has refused, and has said why.
                epsilon = self._site.statement().epsilon
        elif approval:
            result = JobResult.refusing(request, Refusal(_NOT_RECEIVED))
        else:
            result = JobResult.refusing(request, Refusal.of(RefusalCode.NOT_APPROVED))

        if result.refusal and self._may_have_paid:
            # The server must go on counting the spend. The log keeps the true cause.
            unfinished = JobResult.refusing(request, Refusal.of(RefusalCode.UNFINISHED))
            result = result._replace(reply=unfinished.reply)
        self._store(result, _audit_event(request, bundle, result, epsilon))
        self._reply = result.reply

        tick = self._site.settings.tick
        time.sleep(tick - (time.monotonic() - began) % tick)
        return result.reply

    def _download(self, request: Envelope) -> Envelope | None:
        """Return a request with its objects, or None if the SuperLink does not give them."""
        try:
            return request._replace(objects=self._fleet.objects_of(request))
        except Rejected as error:
            say(f"Cannot take a message: {printable(error)}")
            return None

    def _store(self, result: JobResult, event: AuditEvent) -> None:
        """Store a reply however long that takes, as it may have been paid for."""
        while True:
            try:
                self._records.answer(result.reply, event, result.state)
                return
            except OSError as error:
                self._report(str(error))
            time.sleep(_LONGEST_RETRY_SECONDS)

    def _fetch_bundle(self, run_id: int) -> Bundle | None:
        """Download a run's app and log the offer. Return None for one that cannot be approved.

        The node hashes the bytes itself, and takes no id from the server.
        """
        content, overrides, is_agent = self._fleet.app_of(run_id)
        try:
            if is_agent:
                raise ValueError("It is an agent.")
            bundle = Bundle.read(content, overrides)
        except ValueError as error:
            self._records.offer(run_id, bundle=None, note=printable(error))
            say(f"Refused the run {run_id}. {printable(error)}")
            return None

        self._records.offer(run_id, bundle)
        say(f"The run {run_id} is of {printable(bundle.name)}.")
        if not self._records.approval(bundle.id):
            command = f"flwr-mvu node approve {self._site.folder} {bundle.short_id}"
            say(f"It is not approved, so it is refused. To review it: {command}")
        return bundle

    def _work(self, request: Envelope, bundle: Bundle, approval: Approval) -> JobResult:
        """Have a worker answer a request, and replace the worker if it dies.

        A new worker repeats no spend of a dead one: the ledger has its receipt or its reply.
        """
        metadata = request.message.metadata
        run = _ApprovedRun(metadata.run_id, approval)
        deadline = time.time() + metadata.ttl

        def is_wanted() -> bool:
            try:
                return time.time() < deadline and self._is_in_force(approval)
            except OSError:  # A failing disk is no reason to kill a worker in mid-answer.
                return True

        for _ in range(_WORKERS_FOR_A_REQUEST):
            result = self._worker_for(run, bundle).answer(request, is_wanted)
            if result:
                return result
            self._may_have_paid = True
            self._stop_workers(but=self._workers.keys() - {run})
            if not is_wanted():
                is_in_time = time.time() < deadline
                code = RefusalCode.NOT_APPROVED if is_in_time else RefusalCode.EXPIRED
                return JobResult.refusing(request, Refusal.of(code))
            say("The run's worker has died.")
        return JobResult.refusing(request, Refusal.of(RefusalCode.HANDLER_FAILED))

    def _is_in_force(self, approval: Approval) -> bool:
        return self._records.approval(approval.app) == approval

    def _worker_for(self, run: _ApprovedRun, bundle: Bundle) -> Worker:
        """Return a run's worker. A new one takes the place of the oldest."""
        if run not in self._workers:
            newest_first = list(reversed(self._workers))
            self._stop_workers(but=newest_first[: _WARM_WORKERS - 1])
            state = self._records.state(run.run_id, bundle.id)
            job = Job(bundle, run.approval.number, self._site.node_config(run.approval), state)
            self._workers[run] = Worker(job, self._scratch)
            self._note_running()
        return self._workers[run]

    def _stop_workers_of_ended_runs(self) -> None:
        if not self._workers or time.monotonic() <= self._next_run_check:
            return
        self._next_run_check = time.monotonic() + _RUN_CHECK_SECONDS
        going_on = [
            run
            for run in self._workers
            if self._is_in_force(run.approval) and self._fleet.is_running(run.run_id)
        ]
        self._stop_workers(but=going_on)

    def _stop_workers(self, but: Collection[_ApprovedRun] = ()) -> None:
        for run in self._workers.keys() - but:
            self._workers.pop(run).stop()
            self._note_running()

    def _note_running(self) -> None:
        running = [(str(run.run_id), run.approval.app) for run in self._workers]
        with contextlib.suppress(OSError):
            self._records.note(running=running)

    def _report(self, condition: str) -> None:
        """Tell the operator, and `node status`, when the node's condition changes."""
        condition = printable(condition)
        if condition == self._condition:
            return
        self._condition = condition
        say(f"{self._site.settings.name}: {condition}")
        with contextlib.suppress(OSError):
            self._records.note(condition=condition)


def _audit_event(
    request: Envelope, bundle: Bundle | None, result: JobResult, epsilon: float | None
) -> AuditEvent:
    """Return a reply's line in the audit log. `epsilon` is the node's after it, if it may rise."""
    metadata = request.message.metadata
    return AuditEvent(
        kind=REFUSAL if result.refusal else REPLY,
        app=bundle.id if bundle else "",
        name=bundle.name if bundle else "",
        run=str(metadata.run_id),
        size=sum(len(data) for data in result.reply.objects.values()),
        epsilon=epsilon,
        note=_note_on(result, metadata.message_type),
    )


def _note_on(result: JobResult, message_type: str) -> str:
    """Return what a reply was. A question that was answered is named in full."""
    if result.refusal:
        asked = f" ({result.question})" if result.question else ""
        return f"{result.refusal}{asked}"[:_LONGEST_REFUSAL_NOTE]
    if result.question:
        return result.question
    return message_type if result.is_private else NOT_PRIVATE
