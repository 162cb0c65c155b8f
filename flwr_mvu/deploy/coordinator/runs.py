"""Submitting a run to a SuperLink, and following it to its end.

A run's log is for people, and is only passed on. Its fate comes from two values: Flower's status,
and the errors in the run's file (see `flwr_mvu.flower.server.error_file`).
"""

import contextlib
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from flwr_mvu import checks
from flwr_mvu.aggregation.kept_runs import kept_runs
from flwr_mvu.deploy.adapter import Control, Rejected, Unreachable
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.attendance import Attendance
from flwr_mvu.deploy.coordinator.federation import Federation
from flwr_mvu.deploy.folders import is_running
from flwr_mvu.flower.server.error_file import take_errors
from flwr_mvu.wording import counted, listed

OnLine = Callable[[str], object]
"""A reader of a run's log. It gets each line, with its line break."""

_START_SECONDS = 20
_RESTART_SECONDS = 600
_POLL_SECONDS = 0.5
_ROLL_CALL_SECONDS = 2
_RESUMPTIONS = 5
_NUMBERS_OF_SITES = ("num-nodes", "min-nodes")
_COLOURS = re.compile(r"\x1b\[[\d;]*m")
_BEFORE_A_CAUSE = re.compile(r"^\w+ failed with exception: ")
"""Flower's words before the text of what a ServerApp has raised."""
_NODE_ID = re.compile(r"\b\d{9,20}\b")


class RunFailed(ValueError):
    """A run did not do all that it was to do."""


class _SuperLinkDown(Exception):
    """The SuperLink has died under a run, and has taken the run with it."""


def run_on(federation: Federation, bundle: Bundle, on_line: OnLine) -> None:
    """Run an app on a federation's sites. One with a checkpoint outlasts the SuperLink.

    Raises
    ------
    RunFailed
        If the run fails, if the library logs an error in it, or if too few sites approve it.
    ValueError
        If the run cannot work, and so is not submitted.
    """
    _require_enough_sites(federation, bundle)
    if federation.invitation_file.read_bytes() in bundle.files().values():
        raise ValueError(
            f"{federation.folder} is inside the app, so its files would go to the sites and undo "
            "their approvals. Add it to the app's .gitignore."
        )
    with logged(federation.logs / "run.log", on_line) as on_logged_line:
        _run_and_resume(federation, bundle, on_logged_line)


def follow(control: Control, run_id: int, errors_folder: Path, on_line: OnLine) -> None:
    """Pass on a run's log, and raise `RunFailed` unless it completes without an error.

    Flower also calls a run completed that has ended early. That leaves an error in
    `errors_folder`. If this function is interrupted, it stops the run.
    """
    try:
        for line in _lines(control.logs(run_id)):
            on_line(line)
        outcome = control.outcome(run_id)
    except BaseException:
        with contextlib.suppress(Unreachable, Rejected):
            control.stop(run_id)
        raise
    finally:
        errors = take_errors(errors_folder, run_id)

    if outcome.status != "completed":
        cause = _as_a_sentence(_BEFORE_A_CAUSE.sub("", outcome.details))
        raise RunFailed(f"The run has {outcome.status or 'not ended'}. {cause}".strip())
    if errors:
        cause = errors[0].removeprefix("flwr-mvu: ")
        raise RunFailed(f"The run has ended, but not as planned: {cause}")


def _as_a_sentence(text: str) -> str:
    """Return an error of this library without its prefix, and any other as it is."""
    cause = text.removeprefix("flwr-mvu: ")
    return text if cause == text else cause[:1].upper() + cause[1:]


@contextlib.contextmanager
def logged(path: Path, on_line: OnLine) -> Iterator[OnLine]:
    """Yield a reader that also adds each line to a file. A `RunFailed` then names that file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", buffering=1, encoding="utf-8", errors="replace") as log:

        def write_and_pass_on(line: str) -> None:
            log.write(line)
            on_line(line)

        try:
            yield write_and_pass_on
        except RunFailed as error:
            raise RunFailed(f"{error}\nThe whole log is in {path}") from None


def _require_enough_sites(federation: Federation, bundle: Bundle) -> None:
    available = len(federation.sites())
    key, wanted = _sites_wanted(bundle)
    if wanted > available or not available:
        raise ValueError(
            f"The federation has {counted(available, 'site')}, and the run needs "
            f"{wanted or 'some'}. Lower {key}, which needs no new approval, or add sites with "
            "flwr-mvu federation add."
        )


def _sites_wanted(bundle: Bundle) -> tuple[str, int]:
    """Return the key that says how many sites an app needs, and that number or else 0."""
    for key in _NUMBERS_OF_SITES:
        wanted = checks.parsed(bundle.config.get(key), int)
        if type(wanted) is int:
            return key, wanted
    return _NUMBERS_OF_SITES[0], 0


def _run_and_resume(federation: Federation, bundle: Bundle, on_line: OnLine) -> None:
    began = time.time()
    for attempt in range(1 + _RESUMPTIONS):
        control = _connect(federation, patience=_RESTART_SECONDS if attempt else _START_SECONDS)
        with contextlib.suppress(_SuperLinkDown):
            _run_once(federation, control, bundle, on_line)
            return
        if not _has_checkpoint(federation, bundle, since=began):
            raise RunFailed("The SuperLink went down, and the run has no checkpoint. Run again.")
        on_line("flwr-mvu: the SuperLink went down. The run resumes when it is back.\n")
    raise RunFailed("The SuperLink keeps going down. Nothing is lost: run again to resume.")


def _has_checkpoint(federation: Federation, bundle: Bundle, since: float) -> bool:
    """Return whether to submit the app again resumes its run, and does not begin another."""
    if bundle.is_study or bundle.config.get("mvu-checkpoint"):
        return True
    unfinished = [run for run in kept_runs(federation.checkpoints) if not run.is_finished]
    return any(run.path.stat().st_mtime >= since for run in unfinished)


def _run_once(federation: Federation, control: Control, bundle: Bundle, on_line: OnLine) -> None:
    sites = _SiteRoll(federation, control, on_line)
    try:
        sites.refresh()
        run_id = control.submit(bundle.content, bundle.overrides)
        failure = None
        try:
            follow(control, run_id, federation.run_errors, sites.pass_on)
        except RunFailed as error:
            failure = error
        finally:
            answered, refused = Attendance(federation.run_errors).take(run_id)
        names = sorted(map(sites.with_names, refused))
        _check_approvals(bundle, len(answered), names, on_line)
        if failure:
            raise failure
    except RunFailed as error:
        if not _is_alive(control):
            raise _SuperLinkDown from None
        raise RunFailed(sites.with_names(f"{error}{sites.absence()}")) from None
    except Rejected as error:
        raise RunFailed(f"The SuperLink refuses the run: {error}") from None
    except Unreachable:
        raise _SuperLinkDown from None


def _check_approvals(bundle: Bundle, answered: int, refused: list[str], on_line: OnLine) -> None:
    """Name the sites that have refused for want of an approval, and raise if the run needed them.

    This holds whatever the ServerApp has made of it. An app that states no number needs all.
    """
    if not refused:
        return
    key, wanted = _sites_wanted(bundle)
    if not wanted or answered < wanted:
        verb = "has" if len(refused) == 1 else "have"
        cure = f"lower {key}" if wanted else "use flwr-mvu federation remove"
        raise RunFailed(
            f"{listed(refused)} {verb} not approved this app with these settings.\n"
            f"A site reviews it with: flwr-mvu node approve FOLDER {bundle.short_id}\n"
            f"Then run it again. To go on without a site, {cure}."
        )
    on_line(f"flwr-mvu: without an approval for all or part of the run: {', '.join(refused)}.\n")


def _connect(federation: Federation, patience: float) -> Control:
    """Wait for `patience` seconds for the federation to be started, and then for its SuperLink."""
    began = time.monotonic()
    while True:
        try:
            control = federation.control()
            control.nodes()
            return control
        except Unreachable as error:
            longest_wait = _RESTART_SECONDS if is_running(federation.folder) else patience
            if time.monotonic() > began + longest_wait:
                raise RunFailed(f"The federation does not answer. {error}") from None
        time.sleep(_POLL_SECONDS)


def _is_alive(control: Control) -> bool:
    try:
        control.nodes()
    except Unreachable:
        return False
    return True


class _SiteRoll:
    """Passes on a log with the names of sites for Flower's ids, and says which sites are away."""

    def __init__(self, federation: Federation, control: Control, on_line: OnLine) -> None:
        self._federation = federation
        self._control = control
        self._on_line = on_line
        self._names_by_id: dict[str, str] = {}
        self._away: list[str] = []
        self._next_refresh = 0.0

    def refresh(self) -> None:
        """Ask the SuperLink for its nodes, and name the absent ones if they have changed."""
        nodes = self._control.nodes()
        current = {str(node.node_id): node.name for node in nodes}
        if current.keys() - self._names_by_id.keys():
            self._names_by_id = self._federation.names_by_id(current)
        self._next_refresh = time.monotonic() + _ROLL_CALL_SECONDS

        away = sorted(node.name for node in nodes if not (node.is_online or node.is_removed))
        if away and away != self._away:
            self._on_line(f"flwr-mvu: not connected, so the run may wait: {', '.join(away)}.\n")
        back = sorted(node.name for node in nodes if node.is_online and node.name in self._away)
        if back:
            self._on_line(f"flwr-mvu: connected: {', '.join(back)}.\n")
        self._away = away

    def absence(self) -> str:
        """Return a line for an error that names the sites that are away, or "" if none is."""
        return f"\nNot connected: {', '.join(self._away)}." if self._away else ""

    def pass_on(self, line: str) -> None:
        """Hand a line of the log to its reader."""
        if time.monotonic() > self._next_refresh:
            self.refresh()
        self._on_line(self.with_names(line))

    def with_names(self, text: str) -> str:
        """Return a text with each site's name in place of its id."""
        return _NODE_ID.sub(lambda found: self._names_by_id.get(found[0], found[0]), text)


def _lines(pieces: Iterator[str]) -> Iterator[str]:
    """Yield the lines of a text that comes in pieces, without a terminal's colours."""
    unfinished = ""
    for piece in pieces:
        *lines, unfinished = (unfinished + piece).split("\n")
        for line in lines:
            yield _COLOURS.sub("", line) + "\n"
    if unfinished:
        yield _COLOURS.sub("", unfinished)
