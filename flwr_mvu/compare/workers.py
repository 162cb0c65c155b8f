"""Doing a comparison's runs on this machine, each in a new process.

A new process holds no model or cache of an earlier run. To start quickly, it is forked from a
server that has imported the large libraries which the first run used, and nothing of the app.
"""

import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import psutil

from flwr_mvu.compare.job import Job
from flwr_mvu.compare.rows import Refused, Row, Run
from flwr_mvu.files import cache_dir
from flwr_mvu.spawning import environment, start_with_safe_path

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_SAFE_TO_FORK = {"flwr", "flwr_mvu", "matplotlib", "pandas", "scipy", "sklearn", "torch"}
_POLL_SECONDS = 0.25
_SETTLING_SECONDS = 20
"""Until a run has ended, each has this long to show its need of memory before another starts."""
_MEMORY_MARGIN = 1.25


def usable_cores() -> int:
    """Return the number of cores on which this process may run."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threads_for_each(jobs: int) -> int:
    """Return a run's equal share of the cores, or the user's OMP_NUM_THREADS if that is less."""
    share = usable_cores() // jobs
    wanted = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(share, int(wanted)) if wanted.isdecimal() else share)


def has_room(peak: int, in_use: Sequence[int], available: int) -> bool:
    """Return whether one more run fits, if it and the running ones all grow to the `peak`."""
    need = _MEMORY_MARGIN * peak
    return need + sum(need - used for used in in_use) <= available


class Workers:
    """Processes for runs: at most `jobs` at a time, and as many as fit in memory.

    Parameters
    ----------
    job : Job
        The app.
    archive : Path
        The file of its snapshot.
    log_of : callable
        Returns the file for what a run prints.
    jobs : int
        The most runs at a time. They share the cores equally.
    """

    def __init__(self, job: Job, archive: Path, log_of: Callable[[Run], Path], jobs: int) -> None:
        self._job = job
        self._archive = archive
        self._log_of = log_of
        self._jobs = jobs
        self._context: Any = multiprocessing.get_context("spawn")
        self._waiting: deque[Run] = deque()
        self._running: list[_Worker] = []
        self._crashed: set[Run] = set()
        self._peak_bytes = 0
        self._knows_the_peak = False

    def run(self, runs: Sequence[Run]) -> Generator[Row | Refused, None, None]:
        """Yield each run's outcome as it ends. To close the generator ends all processes.

        A run whose process dies is tried once more, alone, as others may have taken its memory.
        """
        self._waiting.extend(runs)
        try:
            while self._waiting or self._running:
                if self._may_start_another():
                    self._start(self._waiting.popleft())
                wait([worker.receiver for worker in self._running], _POLL_SECONDS)
                for worker in list(self._running):
                    self._peak_bytes = max(self._peak_bytes, worker.memory())
                    if worker.has_ended():
                        yield from self._collect(worker)
        finally:
            for worker in self._running:
                worker.end()

    def _may_start_another(self) -> bool:
        running = self._running
        if not self._waiting or not running:
            return bool(self._waiting)
        if len(running) >= self._jobs or self._crashed & {self._waiting[0], running[0].run}:
            return False
        is_settled = time.monotonic() - running[-1].start > _SETTLING_SECONDS
        if not (self._knows_the_peak or is_settled):
            return False
        in_use = [worker.memory() for worker in running]
        return has_room(self._peak_bytes, in_use, psutil.virtual_memory().available)

    def _start(self, run: Run) -> None:
        variables = dict.fromkeys(THREAD_VARIABLES, str(threads_for_each(self._jobs)))
        variables["FLWR_TELEMETRY_ENABLED"] = "0"
        variables["FLWR_MVU_CACHE"] = str(cache_dir())  # A relative one would be in the copy.
        with environment(variables):
            worker = _Worker(self._context, self._job, run, self._archive, self._log_of(run))
        self._running.append(worker)

    def _collect(self, worker: "_Worker") -> list[Row | Refused]:
        """Return the outcome of a worker that has ended, or nothing if its run is tried again."""
        answer = worker.answer()
        worker.end()
        self._running.remove(worker)
        if answer is None:
            if worker.run in self._crashed:
                return [Row(worker.run, error=_cause_of_death(worker.exit_code))]
            self._crashed.add(worker.run)
            self._waiting.append(worker.run)
            return []

        outcome, libraries = answer
        self._knows_the_peak |= isinstance(outcome, Row) and not outcome.error
        if sys.platform == "linux":  # Elsewhere, forking is unsafe or impossible.
            self._context = multiprocessing.get_context("forkserver")
            self._context.set_forkserver_preload([__name__, *libraries])
        return [outcome]


class _Worker:
    """The process of one run, and its working folder."""

    def __init__(self, context: Any, job: Job, run: Run, archive: Path, log: Path) -> None:
        self.run = run
        self.start = time.monotonic()
        self.receiver, sender = context.Pipe(duplex=False)
        self._root = Path(tempfile.mkdtemp(prefix="flwr-mvu-run-")).resolve()
        arguments = (job, run, archive, self._root, log, dict(os.environ), sender)
        self._process = context.Process(target=_work, args=arguments)
        start_with_safe_path(self._process)
        sender.close()

    @property
    def exit_code(self) -> int:
        return int(self._process.exitcode)

    def has_ended(self) -> bool:
        """Return whether it has answered or died. Its own children may hold the pipe open."""
        return bool(self.receiver.poll() or not self._process.is_alive())

    def answer(self) -> tuple[Row | Refused, list[str]] | None:
        """Return the outcome and the libraries that it used, or None if the process has died."""
        with suppress(EOFError):
            if self.receiver.poll():
                return self.receiver.recv()
        self._process.join(_SETTLING_SECONDS)
        return None

    def memory(self) -> int:
        """Return the bytes that the process and its children hold."""
        total = 0
        for process in self._family():
            with suppress(psutil.Error):
                total += process.memory_info().rss
        return total

    def end(self) -> None:
        for process in self._family():
            with suppress(psutil.Error):
                process.kill()
        self._process.join()
        self.receiver.close()
        shutil.rmtree(self._root, ignore_errors=True)

    def _family(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            if self._process.is_alive():
                process = psutil.Process(self._process.pid)
                return [process, *process.children(recursive=True)]
        return []


def _work(
    job: Job,
    run: Run,
    archive: Path,
    root: Path,
    log: Path,
    variables: dict[str, str],
    sender: Connection,
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C, the command ends its workers.
    os.environ.update(variables)
    multiprocessing.set_start_method(None, force=True)  # The app's own processes have the default.
    threading.Thread(target=_end_with_the_command, args=(root,), daemon=True).start()
    with archive.open("rb") as file:
        outcome = job.perform(run, file, root, log)
    sender.send((outcome, _libraries_in_use()))


def _end_with_the_command(root: Path) -> None:
    """Leave no process and no copy behind if the command is killed."""
    command = multiprocessing.parent_process()
    assert command is not None
    command.join()
    shutil.rmtree(root, ignore_errors=True)
    os._exit(1)


def _libraries_in_use() -> list[str]:
    """Return the upper modules of the large libraries that this process has imported."""
    return [
        name
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] in _SAFE_TO_FORK
        and name.count(".") <= 1
        and getattr(module, "__spec__", None)
    ]


def _cause_of_death(exit_code: int) -> str:
    how = f"by the signal {-exit_code}" if exit_code < 0 else f"with the code {exit_code}"
    return f"Its process ended {how}, also when it ran alone. It may have run out of memory."
