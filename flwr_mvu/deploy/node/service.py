"""The node's loop: take a request, hold it against the approvals, and reply on the tick."""

import contextlib
import shutil
import threading
import time
from collections.abc import Collection
from functools import lru_cache

from flwr_mvu.accounting.database import LedgerError
from flwr_mvu.deploy.adapter import Envelope, Fleet, Rejected, Unknown, Unreachable
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.folders import only_process
from flwr_mvu.deploy.node.records import SHORT_ID, Approval
from flwr_mvu.deploy.node.site import NodeFolder
from flwr_mvu.deploy.node.worker import Job, JobResult, Worker
from flwr_mvu.progress import printable, say
from flwr_mvu.protocol import refusals
from flwr_mvu.reports.audit import NOT_PRIVATE, REFUSAL, REPLY, Event

CONNECTED = "connected"
_NOT_RECEIVED = "this node could not take the message. The cause is in its own log."
_LONGEST_REFUSAL = 500
_BUSY_POLL, _IDLE_POLL, _LONGEST_PAUSE, _BEAT = 0.1, 1.0, 3.0, 5.0
_BUSY_SECONDS, _LOOK_SECONDS, _WARM_WORKERS, _TRIES = 20, 3, 2, 3


def _note_on(outcome: JobResult, message_type: str) -> str:
    """Return a reply's line in the audit log. A question that was answered is named in full."""
    if outcome.refusal:
        asked = f" ({outcome.question})" if outcome.question else ""
        return f"{outcome.refusal}{asked}"[:_LONGEST_REFUSAL]
    return outcome.question or (message_type if outcome.is_private else NOT_PRIVATE)


class Service:
    """One request is in hand at a time. It and its reply are on disk until the reply has left."""

    def __init__(self, site: NodeFolder) -> None:
        self._site, self._records, invitation = site, site.records, site.invitation
        self._fleet = Fleet(invitation.address, invitation.authority.encode(), site.key())
        self._bundle_of = lru_cache(8)(self._fetch)
        self._workers: dict[tuple[int, Approval], Worker] = {}
        self._request: Envelope | None = None
        self._reply: Envelope | None = None
        self._is_on, self._condition, self._last_request = False, "", 0.0
        self._next_look = 0.0
        self._may_have_paid = False
        """Whether a worker that is gone has had the request in hand."""
        self._scratch, self._stopped = site.folder / "running", threading.Event()

    def serve(self) -> None:
        """Run until the process is told to stop."""
        with only_process(self._site.folder):
            self.resume()
            threading.Thread(target=self._beat, daemon=True).start()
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
        self._stopped.set()
        self._keep_workers(())
        with contextlib.suppress(Unreachable, Rejected):
            self._fleet.sign_off()

    def _loop(self) -> None:
        pause = 0.0
        while not self._stopped.is_set():
            try:
                self.step()
                pause = 0
            except Unknown as error:
                self._is_on, pause = False, min(2 * pause + 0.1, _LONGEST_PAUSE)
                self._tell(f"not admitted. Has the coordinator added this card? ({error})")
            except OSError as error:  # The network or the disk. The request stays in hand.
                pause = min(2 * pause + 0.1, _LONGEST_PAUSE)
                where = f"cannot reach {self._site.invitation.address}: "
                self._tell(f"{where * isinstance(error, Unreachable)}{error}. Trying again.")
            time.sleep(pause)

    def step(self) -> None:
        """Bring one request to its end, or wait a little for one."""
        if not self._is_on:
            self._sign_on()
        if not self._request:
            try:
                self._request, self._reply = self._fleet.pull(), None
            except Rejected as error:
                raise Unknown(error) from None
            self._tell(CONNECTED)
        if not self._request:
            self._end_finished_runs()
            is_busy = time.monotonic() < self._last_request + _BUSY_SECONDS
            return time.sleep(_BUSY_POLL if is_busy else _IDLE_POLL)
        try:
            if self._request.message.metadata.dst_node_id == self._fleet.node_id:
                self._fleet.push(self._reply or self._answer(self._request))
        except (Unknown, OSError):
            raise
        except Exception as error:  # Its run has ended, or it is not what Flower would send.
            say(f"Dropped a message: {printable(error)}")
        self._request, self._last_request = None, time.monotonic()
        self._may_have_paid = False
        self._records.hold(None)

    def _sign_on(self) -> None:
        """A node that was killed is still signed on, and only its old id gets it back in."""
        try:
            self._fleet.beat()
        except Rejected:
            try:
                self._fleet.sign_on()
            except Rejected as error:
                raise Unknown(error) from None
            self._keep_workers(())
        self._records.note(node_id=self._fleet.node_id)
        self._is_on = True

    def _beat(self) -> None:
        while not self._stopped.wait(_BEAT):
            with contextlib.suppress(Unreachable, Rejected):
                if self._is_on:
                    self._fleet.beat()

    def _answer(self, request: Envelope) -> Envelope:
        """Return the reply once it is logged and its tick has come."""
        self._records.hold(request)
        metadata = request.message.metadata
        bundle = self._bundle_of(run := metadata.run_id)
        approval = bundle and self._records.approval(bundle.id)
        cause = refusals.NOT_APPROVED
        try:
            objects = self._fleet.objects_of(request) if approval else {}
        except Rejected as error:
            objects, cause = {}, _NOT_RECEIVED
            say(f"Cannot take a message: {printable(error)}")
        began, epsilon = time.monotonic(), None
        if bundle and approval and objects:
            outcome = self._work(request._replace(objects=objects), bundle, approval)
            with contextlib.suppress(LedgerError):  # The mod has refused, and has said why.
                epsilon = self._site.statement().epsilon
        else:
            outcome = JobResult.refusing(request, cause)
        note = _note_on(outcome, metadata.message_type)
        if outcome.refusal and self._may_have_paid:  # The server must go on counting it.
            outcome = outcome._replace(reply=JobResult.refusing(request, refusals.UNFINISHED).reply)
        app, name = (bundle.id, bundle.name) if bundle else ("", "")
        size = sum(map(len, outcome.reply.objects.values()))
        kind = REFUSAL if outcome.refusal else REPLY
        event = Event(kind, app, name, str(run), size, 0.0, epsilon, note)
        while not self._is_stored(outcome, event):  # It may have been paid for, so it is kept.
            time.sleep(_LONGEST_PAUSE)
        self._reply, tick = outcome.reply, self._site.settings.tick
        time.sleep(tick - (time.monotonic() - began) % tick)
        return outcome.reply

    def _is_stored(self, outcome: JobResult, event: Event) -> bool:
        try:
            self._records.answer(outcome.reply, event, outcome.state)
        except OSError as error:
            self._tell(str(error))
            return False
        return True

    def _fetch(self, run: int) -> Bundle | None:
        """The node hashes what it gets itself. None cannot be approved."""
        content, overrides, is_agent = self._fleet.app_of(run)
        try:
            if is_agent:
                raise ValueError("It is an agent.")
            bundle = Bundle.read(content, overrides)
        except ValueError as error:
            self._records.offer(run, None, printable(error))
            say(f"Refused the run {run}. {printable(error)}")
            return None
        self._records.offer(run, bundle)
        say(f"The run {run} is of {printable(bundle.name)}.")
        if not self._records.approval(bundle.id):
            command = f"flwr-mvu node approve {self._site.folder} {bundle.id[:SHORT_ID]}"
            say(f"It is not approved, so it is refused. To review it: {command}")
        return bundle

    def _work(self, request: Envelope, bundle: Bundle, approval: Approval) -> JobResult:
        """A new worker repeats no spend of a dead one: the ledger has its receipt or its reply."""
        metadata = request.message.metadata
        key, closes = (metadata.run_id, approval), time.time() + metadata.ttl

        def is_wanted() -> bool:
            with contextlib.suppress(OSError):  # A worker is never left in mid-answer.
                return time.time() < closes and self._records.approval(bundle.id) == approval
            return True

        for _ in range(_TRIES):
            if key not in self._workers:
                self._keep_workers([*self._workers][1 - _WARM_WORKERS :])
                state = self._records.state(metadata.run_id, bundle.id)
                job = Job(bundle, approval.number, self._site.node_config(approval), state)
                self._workers[key] = Worker(job, self._scratch)
                self._note_workers()
            if outcome := self._workers[key].answer(request, is_wanted):
                return outcome
            self._may_have_paid = True
            self._keep_workers(self._workers.keys() - {key})
            if not is_wanted():
                reason = refusals.NOT_APPROVED if time.time() < closes else refusals.EXPIRED
                return JobResult.refusing(request, reason)
            say("The run's worker has died.")
        return JobResult.refusing(request, refusals.HANDLER_FAILED)

    def _end_finished_runs(self) -> None:
        if self._workers and time.monotonic() > self._next_look:
            self._next_look = time.monotonic() + _LOOK_SECONDS
            approved = [
                key for key in self._workers if self._records.approval(key[1].app) == key[1]
            ]
            self._keep_workers([key for key in approved if self._fleet.is_running(key[0])])

    def _keep_workers(self, kept: Collection[tuple[int, Approval]]) -> None:
        """Stop all others."""
        for key in self._workers.keys() - kept:
            self._workers.pop(key).stop()
            self._note_workers()

    def _note_workers(self) -> None:
        with contextlib.suppress(OSError):
            self._records.note(running=[(str(run), each.app) for run, each in self._workers])

    def _tell(self, condition: str) -> None:
        if self._condition != (condition := printable(condition)):
            say(f"{self._site.settings.name}: {condition}")
            self._condition = condition
            with contextlib.suppress(OSError):
                self._records.note(condition=condition)
