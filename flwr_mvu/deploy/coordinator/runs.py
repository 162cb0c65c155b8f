"""Submitting a run, and following it to its end."""

import contextlib
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from flwr_mvu.deploy.adapter import Control, Listed, Rejected, Unreachable
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.federation import Federation
from flwr_mvu.deploy.folders import is_running
from flwr_mvu.protocol.refusals import NOT_APPROVED

OnLine = Callable[[str], object]
_START_SECONDS, _RESTART_SECONDS, _RESUMPTIONS = 20, 600, 5
_COLOURS = re.compile(r"\x1b\[[\d;]*m")
_NOT_WHOLE = re.compile(rf"^ERROR\s*:\s+flwr-mvu: .*|{re.escape(NOT_APPROVED)}")


class RunFailed(ValueError):
    """A run did not do all that it was to do."""


@contextlib.contextmanager
def logged(path: Path, on_line: OnLine) -> Iterator[OnLine]:
    """Yield a reader that also adds each line to a file. A failure names that file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a", buffering=1, encoding="utf-8", errors="replace") as log:
        try:
            yield lambda line: (log.write(line), on_line(line))
        except RunFailed as error:
            raise RunFailed(f"{error}\nThe whole log is in {path}") from None


def follow(control: Control, run_id: int, on_line: OnLine) -> None:
    """Pass on the run's log, and raise unless it completes. If this ends first, so does the run.

    Flower also calls a run completed that has ended early, or that a site has refused.
    """
    troubles = []
    try:
        for line in _lines(control.logs(run_id)):
            on_line(line)
            troubles += _NOT_WHOLE.findall(line)[:1]
        outcome, details = control.outcomes()[run_id]
    except BaseException:
        with contextlib.suppress(Unreachable, Rejected):
            control.stop(run_id)
        raise
    if outcome != "completed":
        raise RunFailed(f"The run has {outcome or 'not ended'}. {details}".strip())
    if troubles:
        cause = troubles[0].rpartition("flwr-mvu: ")[2]
        raise RunFailed(f"The run has ended, but not as planned: {cause}")


def run_on(federation: Federation, bundle: Bundle, on_line: OnLine) -> None:
    """Run an app on the federation's sites. One with a checkpoint outlasts the SuperLink."""
    wanted, sites = bundle.config.get("num-nodes"), federation.sites()
    if not sites or (type(wanted) is int and wanted > len(sites)):
        raise ValueError(
            f"The federation has {len(sites)} site(s), and the run needs {wanted or 'some'}. "
            "Change num-nodes, or add sites with flwr-mvu federation add."
        )
    if federation.invitation_file.read_bytes() in bundle.files().values():
        raise ValueError(
            f"{federation.folder} is inside the app, so its files would go to the sites and undo "
            "their approvals. Add it to the app's .gitignore."
        )
    with logged(federation.folder / "logs" / "run.log", on_line) as read:
        _run_and_resume(federation, bundle, read)


def _run_and_resume(federation: Federation, bundle: Bundle, on_line: OnLine) -> None:
    for attempt in range(_RESUMPTIONS + 1):
        control = _connect(federation, _RESTART_SECONDS if attempt else _START_SECONDS)
        named = _Names(control)
        try:
            named.update()
            run_id = control.submit(bundle.content, bundle.overrides)
            return follow(control, run_id, lambda line: on_line(named(line)))  # noqa: B023
        except RunFailed as error:
            if _is_alive(control):
                raise RunFailed(named(str(error))) from None
        except Rejected as error:
            raise RunFailed(f"The SuperLink refuses the run: {error}") from None
        except Unreachable:
            pass
        if not (bundle.is_study or bundle.config.get("mvu-checkpoint")):
            raise RunFailed("The SuperLink went down. With mvu-checkpoint a run would resume.")
        on_line("flwr-mvu: the SuperLink went down. The run resumes when it is back.\n")
    raise RunFailed("The SuperLink keeps going down. Nothing is lost: run again to resume.")


def _connect(federation: Federation, patience: float) -> Control:
    """Wait for `patience` seconds for the federation to be started, and then for its SuperLink."""
    began = time.monotonic()
    while True:
        try:
            (control := federation.control()).nodes()
            return control
        except Unreachable as error:
            most = _RESTART_SECONDS if is_running(federation.folder) else patience
            if time.monotonic() > began + most:
                raise RunFailed(f"The federation does not answer. {error}") from None
        time.sleep(0.5)


def _is_alive(control: Control) -> bool:
    with contextlib.suppress(Unreachable):
        control.nodes()
        return True
    return False


class _Names:
    """Puts the names of sites in place of Flower's ids."""

    def __init__(self, control: Control) -> None:
        self._control, self._nodes = control, list[Listed]()

    def update(self) -> None:
        self._nodes = self._control.nodes()

    def __call__(self, line: str) -> str:
        if "Waiting for nodes" in line:
            self.update()
            away = (node.name for node in self._nodes if node.status in ("registered", "offline"))
            names = ", ".join(sorted(away))
            return f"Waiting for {names} to connect.\n" if names else line
        by_id = {str(node.node_id): node.name for node in self._nodes}
        return re.sub(r"\b\d{9,20}\b", lambda found: by_id.get(found[0], found[0]), line)


def _lines(pieces: Iterator[str]) -> Iterator[str]:
    rest = ""
    for piece in pieces:
        *lines, rest = (rest + piece).split("\n")
        yield from (_COLOURS.sub("", line) + "\n" for line in lines)
    if rest:
        yield _COLOURS.sub("", rest)
