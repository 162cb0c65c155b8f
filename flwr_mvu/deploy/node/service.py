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
from flwr_mvu.deploy.adapter import Envelope, Rejected, UnknownNode, Unreachable
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.folders import only_process
from flwr_mvu.deploy.node.line import Duplicate, Line
from flwr_mvu.deploy.node.records import Approval
from flwr_mvu.deploy.node.site import NodeFolder
from flwr_mvu.deploy.node.worker import Job, JobResult, Task, Worker
from flwr_mvu.progress import printable, say
from flwr_mvu.protocol.refusals import Refusal, RefusalCode
from flwr_mvu.reports.audit import NOT_PRIVATE, REFUSAL, REPLY, AuditEvent

_NOT_RECEIVED = "this node could not take the message. The cause is in its own log."
_WHICH_TO_KEEP = (
    "Either folder may be the copy, whichever has connected first. Stop both, run flwr-mvu ledger "
    "on each, and keep the one with the larger spend. If both have answered since the copy was "
    "made, neither ledger has all of the spend, so delete neither."
)
_LONGEST_REFUSAL_NOTE = 500
_SHORTEST_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 3.0
_BEAT_AFTER_SECONDS = 2.0
"""A node that has not polled for so long sends heartbeats. The gateway's roll call takes longer."""
_BEAT_CHECK_SECONDS = 0.5
_NOTED_CLOCK_ERROR_SECONDS = 5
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
        self._place = str(site.ledger.stat().st_ino)
        """The ledger's number on its disk. It outlasts a restart, and a copy gets another."""
        self._line = Line(site.invitation, site.key(), self._place)
        self._bundle_of = lru_cache(_CACHED_BUNDLES)(self._fetch_bundle)
        self._scratch = site.folder / "running"
        self._workers: dict[_ApprovedRun, Worker] = {}

        self._request: Envelope | None = None
        self._reply: Envelope | None = None
        self._may_have_paid = False
        """Whether a worker that is gone has had the request in hand."""
        self._dropped: Envelope | None = None
        """A request that gets no reply, until the gateway has been told."""

        self._is_signed_on = False
        self._condition = ""
        self._has_named_the_clock = False
        self._busy_since: float | None = time.monotonic()
        """When the last poll has ended. It is None during one."""
        self._stopped = threading.Event()

    def serve(self) -> None:
        """Run until the process is told to stop. Raise `ValueError` if its key is in use."""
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
        self._request, self._reply = self._records.unfinished()
        self._may_have_paid = self._request is not None
        self._records.note(running=[], condition="starting")
        if self._records.facts().get("place", self._place) != self._place:
            say(
                f"{self._site.ledger} has been moved, copied or restored since the node was last "
                "connected. If another copy has run since then, stop this one: it lacks that spend."
            )

    def stop(self) -> None:
        """Kill the workers, and sign off."""
        self._stopped.set()
        self._stop_workers()
        with contextlib.suppress(Unreachable, Rejected):
            self._line.sign_off()

    def step(self) -> None:
        """Bring one request to its end, or wait a while for one."""
        if not self._is_signed_on:
            self._sign_on()
        if self._request is None:
            self._poll()
        if self._request is None:
            return

        try:
            if self._request.message.metadata.dst_node_id == self._line.node_id:
                self._line.push(self._reply or self._answer(self._request))
        except (UnknownNode, OSError):
            raise  # The request stays in hand.
        except Exception as error:  # Its run has ended, or it is not what Flower would send.
            say(f"Dropped a message: {printable(error)}")
            self._dropped = self._request
        self._request = None
        self._reply = None
        self._may_have_paid = False
        self._records.hold(None)

    def _loop(self) -> None:
        """Take step after step, and pause ever longer while they fail at once."""
        pause = 0.0
        while not self._stopped.is_set():
            began = time.monotonic()
            try:
                self.step()
                pause = 0.0
                continue
            except UnknownNode as error:
                if not self._is_signed_on:  # Else the server may only have been restarted.
                    self._report(f"not admitted. Has the coordinator added this card? ({error})")
                self._is_signed_on = False
            except (Unreachable, Rejected) as error:
                self._is_signed_on = False
                address = self._site.invitation.address
                self._report(f"cannot reach {address}: {error}. Trying again.")
            except OSError as error:  # The disk.
                self._report(f"{error} Trying again.")
            if time.monotonic() > began + _LONGEST_RETRY_SECONDS:
                pause = 0.0
            pause = min(2 * pause + _SHORTEST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
            time.sleep(pause)

    def _sign_on(self) -> None:
        earlier_id = self._line.node_id
        try:
            clock_error = self._line.sign_on()
        except Duplicate:
            raise ValueError(
                f"Another node with the key of {self._site.settings.name} is connected, so the one "
                f"in {self._site.folder} stops. {_WHICH_TO_KEEP}"
            ) from None
        if self._line.node_id != earlier_id:
            self._stop_workers()  # They know the node by its old id.
            self._records.note(place=self._place)
        self._is_signed_on = True
        self._report("connected")

        if abs(clock_error) > _NOTED_CLOCK_ERROR_SECONDS and not self._has_named_the_clock:
            self._has_named_the_clock = True
            say(
                f"This machine's clock is {abs(clock_error):,.0f} s "
                f"{'ahead of' if clock_error > 0 else 'behind'} the server's. The node works all "
                "the same, but its audit log has this machine's time."
            )

    def _send_heartbeats(self) -> None:
        """Show the gateway that the node lives, whenever no poll does."""
        while not self._stopped.wait(_BEAT_CHECK_SECONDS):
            since = self._busy_since
            is_busy = since is not None and time.monotonic() > since + _BEAT_AFTER_SECONDS
            if is_busy and self._is_signed_on:
                with contextlib.suppress(Unreachable, Rejected, Duplicate):
                    self._line.beat()

    def _poll(self) -> None:
        """Wait for a request, and stop the workers that have nothing more to do."""
        self._stop_workers(but=[run for run in self._workers if self._is_in_force(run.approval)])
        self._busy_since = None
        try:
            news = self._line.poll({run.run_id for run in self._workers}, self._dropped)
        finally:
            self._busy_since = time.monotonic()
        self._request = news.request
        self._dropped = None
        self._stop_workers(but=[run for run in self._workers if run.run_id not in news.ended_runs])
        self._report("connected")

        if self._line.has_copy:
            self._line.has_copy = False
            say(f"The federation has refused a second node with this one's key. {_WHICH_TO_KEEP}")

    def _answer(self, request: Envelope) -> Envelope:
        """Return the reply to a request, once it is in the audit log and its tick has come."""
        self._records.hold(request)
        offered = self._bundle_of(request.message.metadata.run_id)
        bundle = self._site.approved_form(offered) if offered else None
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
        """Return a request with its objects, or None if the gateway does not give them."""
        try:
            return request._replace(objects=self._line.objects_of(request))
        except UnknownNode:
            raise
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
        content, overrides, is_agent = self._line.app_of(run_id)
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
        approved = self._site.approved_form(bundle)
        if approved.id != bundle.id:
            say(f"Only the coordinator's own settings are new, so {approved.short_id} serves it.")
        elif not self._records.approval(bundle.id):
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
            task = Task(
                request, self._line.clock_lead, self._records.state_ids(run.run_id, bundle.id)
            )
            result = self._worker_for(run, bundle).answer(task, is_wanted)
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
