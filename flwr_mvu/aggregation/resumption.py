"""The checkpoint that a run has without any setting, wherever ledgers pay for it.

A run gets its file when the first node answers a hello with a ledger, which is before any spend. A
later run goes on with that file if it is unfinished, if the two runs have the same identity, and if
a connected node's ledger knows the run. A new run always gets a new file.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from flwr_mvu.aggregation import kept_runs
from flwr_mvu.aggregation.dry_run import is_dry_run
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.kept_runs import IDENTITY, IS_FINISHED, Identity, KeptRun
from flwr_mvu.aggregation.link import Link
from flwr_mvu.aggregation.nodes import MAX_TOKEN_LENGTH
from flwr_mvu.aggregation.readiness import Interrupted, NotReady
from flwr_mvu.log import logger
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import ASKS_IF_READY, RESERVES, Request
from flwr_mvu.trial import is_trial

APP = "app"
"""The entry of an identity that has the app's name."""
OF_TRAINING = "training: "
"""The start of those entries that are not known yet when statistics are asked for."""
_EARLIER_RUNS = "number of earlier runs of this strategy"
_MAX_NAMED_DIFFERENCES = 5


class Resumption:
    """Finds, makes and finishes the default checkpoint of one driver.

    Attributes
    ----------
    identity : dict
        What is known of the run before it starts. While it is empty, there is no such checkpoint.
    finished_runs : int
        How many runs of this driver have finished.
    holds_paid_work : bool
        Whether the checkpoint has been seen to hold something that a resumed run would use.
    """

    def __init__(self, journal: Journal) -> None:
        self.identity: Identity = {}
        self.finished_runs = 0
        self.holds_paid_work = False
        self._journal = journal
        self._checkpoint = journal.checkpoint
        self._known: Identity = {}
        """The whole identity of the current run, as far as it is known."""
        self._resumed: KeptRun | None = None
        self._has_looked = False
        self._lock: FileLock | None = None

    @property
    def has_file(self) -> bool:
        """Whether the run's checkpoint is a default one."""
        return self._checkpoint.is_default

    def add_to_identity(self, entries: Mapping[str, str]) -> None:
        """Tell this run from others by more entries, if it has an identity at all."""
        if self.identity:
            self.identity |= entries

    @contextmanager
    def running(
        self, link: Link, message_type: str, min_nodes: int, start: Mapping[str, str]
    ) -> Iterator[None]:
        """Return a block in which the run has its file to itself, or gets one on first need.

        Parameters
        ----------
        link, message_type, min_nodes
            How to reach the nodes, and for how many to wait, if they must be asked about a run.
        start : dict
            The part of the identity that only training has, such as the model's shapes.

        Raises
        ------
        Interrupted
            If there may be a run to resume, and the nodes cannot be asked about it.
        RuntimeError
            If that run is still going on.
        ValueError
            If the statistics were resumed from a run that has trained on other terms.
        """
        is_chosen = self._checkpoint.path and not self.has_file
        if not self.identity or is_chosen or is_trial() or is_dry_run():
            yield
            return
        self._known = {**self.identity, _EARLIER_RUNS: str(self.finished_runs), **start}
        try:
            if self._checkpoint.path:
                self._go_on_with(self._checkpoint.path)
            elif not self._has_looked and self._journal.spending.is_unspent:
                self._resume(link, message_type, min_nodes)
            self._has_looked = True
            if self.has_file:
                self._note_identity()
            self._checkpoint.awaits_path = True
            self._journal.registry.on_ledger = self._begin_file
            yield
        except NotReady:
            if self._checkpoint.awaits_path and not self.has_file:  # No node has got that far.
                self._point_to_earlier_run()
            raise
        finally:
            self._journal.registry.on_ledger = None
            self._checkpoint.awaits_path = False
            if not self.has_file:
                self._leave_file()
            self._unlock()

    def finish(self) -> None:
        """Mark the run as over. Its file stays for a while, and no run resumes it unasked."""
        self.finished_runs += 1
        if not self.has_file:
            return
        self._checkpoint.state[IS_FINISHED] = True
        self._journal.save()
        self._leave_file()
        kept_runs.delete_old_runs()

    def discard(self) -> None:
        """Delete the file of a run that has failed before it had anything to keep."""
        path = self._checkpoint.path
        if path and self.has_file:
            self._leave_file()
            with suppress(OSError):
                kept_runs.delete_run(path)

    # A run that was cut short.

    def _resume(self, link: Link, message_type: str, min_nodes: int) -> None:
        """Take up the latest unfinished run that has this identity and these nodes, if any has."""
        for run in kept_runs.kept_runs():
            if run.is_finished or _differences(run.identity, self._known):
                continue
            if not _is_known_to_nodes(run, link, message_type, min_nodes):
                continue
            if not self._take_lock(run.path):
                if self._journal.spending.plan.on_top:  # It has a budget of its own.
                    continue
                raise RuntimeError(
                    "flwr-mvu: this run is still going on in another process, so this one stops "
                    f"and spends nothing. Let that one finish, or stop it. It uses {run.path}."
                )
            if run.run not in {each.run for each in kept_runs.kept_runs() if not each.is_finished}:
                self._unlock()  # It has ended while the nodes were asked.
                continue
            kept_runs.delete_partial_files(run.path)
            self._checkpoint.use_default(run.path)
            self._journal.load(again=True)
            self._resumed = run
            self.holds_paid_work = run.holds_paid_work
            logger.info("flwr-mvu: going on with the run that was cut short, in %s", run.path)
            return

    def _go_on_with(self, path: Path) -> None:
        """Lock the file that an earlier call has used, such as one for statistics."""
        if not self._take_lock(path):
            raise RuntimeError(f"flwr-mvu: another run is using {path}, so this one stops.")
        differences = self._resumed and _differences(self._resumed.identity, self._known)
        if differences:
            raise ValueError(
                f"The unfinished run in {path} has another {differences}, so nothing was trained. "
                "Go back to that, or move the file away to begin a new run."
            )

    def _note_identity(self) -> None:
        state = self._checkpoint.state
        state[IDENTITY] = state.get(IDENTITY, {}) | self._known
        state[IS_FINISHED] = False

    # A new run.

    def _begin_file(self) -> None:
        """Give the run a checkpoint unless it has one. A node has just shown a ledger."""
        checkpoint = self._checkpoint
        if checkpoint.path or not checkpoint.awaits_path:
            return
        self._point_to_earlier_run()
        try:
            path = kept_runs.new_path(self._known[APP])
            self._take_lock(path)
        except OSError as error:
            raise OSError(
                f"Cannot keep a checkpoint in {kept_runs.checkpoint_folder()}: {error}. Nothing "
                f"was spent. For another place, set mvu-checkpoint or {kept_runs.FOLDER_VARIABLE}."
            ) from error
        checkpoint.use_default(path)
        self._note_identity()
        self._journal.save()
        kept_runs.delete_old_runs()
        logger.info("flwr-mvu: if this run is cut short, run it again. It is kept in %s", path)

    def _point_to_earlier_run(self) -> None:
        """Name this app's last run if its user may have meant to go on with it, and say why not."""
        of_this_app = [
            run for run in kept_runs.kept_runs() if run.identity[APP] == self._known[APP]
        ]
        last = next((run for run in of_this_app if not run.is_unspent), None)
        if last is None or self.finished_runs:
            return
        differences = _differences(last.identity, self._known)
        setting = f'mvu-checkpoint = "{last.path.as_posix()}"'
        if not last.is_finished:
            logger.warning(
                "flwr-mvu: this is a new run. An unfinished one has %s. To go on with that one, "
                "set %s",
                f"another {differences}" if differences else "other nodes, or is still going on",
                setting,
            )
        elif not differences:
            logger.info(
                "flwr-mvu: this is a new run, as the last one like it has finished. To get that "
                "one's result again at no cost, set %s",
                setting,
            )

    # The file.

    def _take_lock(self, path: Path) -> bool:
        lock = kept_runs.lock_of(path)
        try:
            lock.acquire()
        except Timeout:
            return False
        self._lock = lock
        return True

    def _unlock(self) -> None:
        if self._lock:
            self._lock.release()
        self._lock = None

    def _leave_file(self) -> None:
        self._checkpoint.use_default(None)
        self._checkpoint.awaits_path = False
        self._resumed = None
        self.holds_paid_work = False
        self._unlock()


def learn_tokens_of_open_sums(journal: Journal, link: Link, message_type: str) -> None:
    """Make it free to ask again the nodes whose very first reply was lost with the server.

    A device tells its ledger's token only with a reply, and without a token no request is repeated.
    """
    registry = journal.registry
    unheard = {
        name: report
        for answer in journal.answers.values()
        for name, report in answer.pending.items()
        if not (report.token or report.error or name in registry.tokens)
    }
    nodes = [node for node in link.wait(0) if str(node) in unheard] if unheard else []
    if not nodes:
        return
    hello = Request(hello=RESERVES, run=registry.run, plan={})
    for reply in link.exchange(message_type, dict.fromkeys(nodes, hello)):
        name = str(reply.node)
        token = str((reply.record or {}).get("token", ""))[:MAX_TOKEN_LENGTH]
        if token and name in unheard and token not in registry.tokens.values():
            registry.tokens[name] = token
            unheard[name].token = token


def _differences(stored: Identity, current: Identity) -> str:
    """Return the names of what differs. Statistics alone know nothing of training's entries."""
    names = stored.keys() | current.keys()
    if not (_has_started(stored) and _has_started(current)):
        names = {name for name in names if not name.startswith(OF_TRAINING)}
    changed = sorted(name for name in names if stored.get(name) != current.get(name))
    return ", ".join(name.removeprefix(OF_TRAINING) for name in changed[:_MAX_NAMED_DIFFERENCES])


def _has_started(identity: Identity) -> bool:
    return any(name.startswith(OF_TRAINING) for name in identity)


def _is_known_to_nodes(run: KeptRun, link: Link, message_type: str, min_nodes: int) -> bool:
    """Ask the nodes whether a ledger has met this run. That writes nothing on either side.

    Raises
    ------
    Interrupted
        If they cannot tell. To begin anew then might pay twice.
    """
    connected = link.wait(min_nodes)
    hello = Request(hello=ASKS_IF_READY, run=run.run, plan={})
    replies = list(link.exchange(message_type, dict.fromkeys(connected, hello)))
    profiles = [reply.record for reply in replies if reply.record is not None]
    if any(profile.get("knows_run") for profile in profiles):
        return True
    if profiles and len(connected) >= min_nodes:
        return False
    cause = next((refusals.explained(reply.error) for reply in replies if reply.error), "")
    raise Interrupted(
        f"flwr-mvu: nothing was trained: only {len(profiles)} of {min_nodes} nodes answered in "
        f"time. Nothing is lost. Start the others, or ask for fewer. {cause}".strip()
    )
