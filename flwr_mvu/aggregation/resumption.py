"""The checkpoint that a run has without any setting, wherever ledgers pay for it.

A run gets its file when the first node answers a hello with a ledger, which is before any spend. A
later run goes on with that file if it is unfinished, if the two runs have the same identity, and if
a connected node's ledger knows the run. A new run always gets a new file.

An app may have several runs in turn. When it is started again, those before the one that was cut
short return their stored results.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from flwr_mvu.aggregation import kept_runs
from flwr_mvu.aggregation.dry_run import is_dry_run
from flwr_mvu.aggregation.journal import Journal
from flwr_mvu.aggregation.kept_runs import (
    EARLIER,
    FIRST_MODEL,
    IDENTITY,
    IS_FINISHED,
    Identity,
    KeptRun,
)
from flwr_mvu.aggregation.link import Link
from flwr_mvu.aggregation.readiness import NotReady
from flwr_mvu.aggregation.reunion import is_known_to_nodes
from flwr_mvu.log import logger
from flwr_mvu.trial import is_trial

APP = "app"
"""The entry of an identity that has the app's name."""
OF_TRAINING = "training: "
"""The start of those entries that are not known yet when statistics are asked for."""
_MAX_NAMED_DIFFERENCES = 5
_REPLAYS = (
    "flwr-mvu: the app had finished this run before it was cut short, so its result is taken from "
    "%s at no cost. A later run of the app goes on with %s"
)

_finished_in_this_process: dict[tuple[Path, str], list[str]] = defaultdict(list)
"""For each folder and app: the files of its runs, in order, since the last one that failed."""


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
        self._known = {**self.identity, **start}
        try:
            if self._checkpoint.path:
                self._go_on_with(self._checkpoint.path)
            else:
                self._resume(link, message_type, min_nodes)
            if self.has_file:
                self._note_identity()
            self._checkpoint.awaits_path = True
            self._journal.registry.on_ledger = self._begin_file
            yield
        except BaseException as error:
            self._earlier_files().clear()  # In a notebook, the app then starts again from the top.
            has_met_no_ledger = self._checkpoint.awaits_path and not self.has_file
            if isinstance(error, NotReady) and has_met_no_ledger:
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
        path = self._checkpoint.path
        if not (path and self.has_file):
            return
        state = self._checkpoint.state
        state[IS_FINISHED] = True
        self._journal.save()
        self._checkpoint.gather()
        self._earlier_files()[:] = [*state[EARLIER], path.name]
        self._leave_file()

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
        journal = self._journal
        runs = kept_runs.kept_runs()
        for unfinished in runs:
            run = self._stand_in_for(unfinished, runs)
            if run is None or not (journal.spending.is_unspent or run.run == journal.registry.run):
                continue
            if not is_known_to_nodes(unfinished, link, message_type, min_nodes):
                continue
            if not self._can_have(unfinished):
                continue
            if run is not unfinished:
                self._unlock()
                self._go_on_with(run.path)
            kept_runs.delete_partial_files(run.path)
            self._checkpoint.use_default(run.path)
            journal.load(again=True)
            self._resumed = run
            self.holds_paid_work = not run.is_unspent
            if run.is_finished:
                logger.warning(_REPLAYS, run.path, unfinished.path)
            else:
                logger.info("flwr-mvu: going on with the run that was cut short, in %s", run.path)
            return

    def _stand_in_for(self, cut: KeptRun, runs: list[KeptRun]) -> KeptRun | None:
        """Return the run that this one repeats, in a process that was cut short in the run `cut`.

        That is `cut`, or one that its process had finished before. The order of the runs decides,
        unless the first model shows that this one is `cut`.
        """
        if cut.is_finished:
            return None
        is_like_cut = not _differences(cut.identity, self._known)
        place = len(self._earlier_files())
        if place >= len(cut.earlier):
            return cut if is_like_cut else None

        first_model = self._known.get(FIRST_MODEL)
        begins_like_cut = is_like_cut and first_model and first_model == cut.first_model
        earlier = next((run for run in runs if run.path.name == cut.earlier[place]), None)
        if earlier is None:
            return cut if begins_like_cut else None
        if _differences(earlier.identity, self._known):
            return cut if is_like_cut else None
        return cut if begins_like_cut and first_model != earlier.first_model else earlier

    def _can_have(self, run: KeptRun) -> bool:
        """Lock an unfinished run. If it is going on, only a budget of one's own allows another."""
        if not self._take_lock(run.path):
            if self._journal.spending.plan.on_top:
                return False
            raise RuntimeError(
                "flwr-mvu: this run is still going on in another process, so this one stops "
                f"and spends nothing. Let that one finish, or stop it. It uses {run.path}."
            )
        if run.path not in {each.path for each in kept_runs.kept_runs() if not each.is_finished}:
            self._unlock()  # It has ended while the nodes were asked.
            return False
        return True

    def _earlier_files(self) -> list[str]:
        """Return the list, to read or to change, of this app's runs that have finished here."""
        return _finished_in_this_process[kept_runs.checkpoint_folder(), self.identity[APP]]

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
        stored = state.get(IDENTITY, {})
        state[IDENTITY] = stored | self._known
        if FIRST_MODEL in stored:
            state[IDENTITY][FIRST_MODEL] = stored[FIRST_MODEL]
        state.setdefault(IS_FINISHED, False)
        state.setdefault(EARLIER, list(self._earlier_files()))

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


def _differences(stored: Identity, current: Identity) -> str:
    """Return the names of what differs. Statistics alone know nothing of training's entries."""
    names = (stored.keys() | current.keys()) - {FIRST_MODEL}
    if not (_has_started(stored) and _has_started(current)):
        names = {name for name in names if not name.startswith(OF_TRAINING)}
    changed = sorted(name for name in names if stored.get(name) != current.get(name))
    return ", ".join(name.removeprefix(OF_TRAINING) for name in changed[:_MAX_NAMED_DIFFERENCES])


def _has_started(identity: Identity) -> bool:
    return any(name.startswith(OF_TRAINING) for name in identity)
