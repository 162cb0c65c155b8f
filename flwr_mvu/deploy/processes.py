"""Starting Flower's processes so that they contact no one, and ending all of them.

The coordinator's server, a simulation and the demo's federation all start theirs in this way.
"""

import contextlib
import hashlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

import psutil

from flwr_mvu.aggregation import kept_runs
from flwr_mvu.deploy import proxies
from flwr_mvu.deploy.adapter import LOOPBACK, Control, Unreachable
from flwr_mvu.files import cache_dir

ChildProcess = subprocess.Popen[bytes]

_START_SECONDS = 120
_POLL_SECONDS = 0.2
_SIGNALLED = 128
"""By the shell's convention, a process that ends on a signal exits with this plus its number."""


def free_port() -> int:
    """Return a port of loopback on which nothing listens just now."""
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def exit_on_signals() -> None:
    """Turn SIGTERM and SIGHUP into `SystemExit`, so that every clean-up runs."""

    def leave(number: int, _: object) -> NoReturn:
        sys.exit(_SIGNALLED + number)

    for each in signal.Signals:  # Windows has no SIGHUP.
        if each.name not in ("SIGTERM", "SIGHUP"):
            continue
        if signal.getsignal(each) != signal.SIG_IGN:  # It is ignored under nohup.
            signal.signal(each, leave)


class Processes:
    """Processes that share a home for Flower, and send no telemetry.

    Parameters
    ----------
    home : Path
        Flower's own folder. It also marks the processes, so a later `Processes` with the same
        home can kill those that an earlier one has left behind.
    logs : Path
        The folder in which each process logs, to a file with the name that `start` gave it.
    """

    def __init__(self, home: Path, logs: Path) -> None:
        home.mkdir(parents=True, exist_ok=True)
        logs.mkdir(parents=True, exist_ok=True)
        self.logs = logs.absolute()
        self.environment = _environment_for(home)
        self._started: list[ChildProcess] = []

    def start(
        self, name: str, command: Sequence[object], folder: Path | None = None
    ) -> ChildProcess:
        """Start a command in the working directory `folder`, under a name for its log."""
        program, *arguments = map(str, command)
        # Windows would search this process's PATH, and not the child's.
        program = shutil.which(program, path=self.environment["PATH"]) or program
        with (self.logs / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                [program, *arguments],
                cwd=folder,
                env=self.environment | {self._marker_variable: name},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._started.append(process)
        return process

    def start_superlink(
        self, options: Sequence[object], authority: bytes | None = None, folder: Path | None = None
    ) -> tuple[ChildProcess, int]:
        """Start a SuperLink on loopback, and return it with its port once it answers.

        `authority` is the certificate by which to trust it, if its `options` turn on TLS.
        """
        port = free_port()
        address = ["--host", LOOPBACK, "--port", port]
        command = ["flower-superlink", *address, "--disable-runtime-dependency-installation"]
        process = self.start("superlink", [*command, *options], folder)

        control = Control(port, authority)
        deadline = time.monotonic() + _START_SECONDS
        while process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(Unreachable):
                control.nodes()
                return process, port
            time.sleep(_POLL_SECONDS)
        raise ChildProcessError(f"The SuperLink did not start. See {self.logs / 'superlink.log'}.")

    def kill(self, name: str | None = None) -> None:
        """Kill what was started in this home under `name`, or everything, with all descendants.

        Flower detaches its children, so they are known by the environment that they inherit.
        """
        while True:
            alive = family({self._marker_variable: name})
            if not alive:
                break
            for process in alive:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            time.sleep(_POLL_SECONDS)
        self._started = [child for child in self._started if child.poll() is None]

    @property
    def _marker_variable(self) -> str:
        """The environment variable that only the processes of this home have."""
        home = Path(self.environment["FLWR_HOME"]).resolve()
        digest = hashlib.sha256(os.fsencode(home)).hexdigest()
        return f"FLWR_MVU_STARTED_{digest[:16].upper()}"


def family(variables: Mapping[str, str | None]) -> set[psutil.Process]:
    """Return the processes that have these environment variables, and their descendants.

    None stands for any value.
    """
    found = set()
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if _has_variables(process.environ(), variables):
                # Ray's workers overwrite their environment when they rename themselves.
                found |= {process, *process.children(recursive=True)}
    return found


def _has_variables(environment: Mapping[str, str], variables: Mapping[str, str | None]) -> bool:
    return all(
        name in environment and value in (None, environment[name])
        for name, value in variables.items()
    )


def _environment_for(home: Path) -> dict[str, str]:
    # Flower starts its own commands by name, also where this environment is not activated.
    search_path = [
        str(Path(sys.executable).parent),
        sysconfig.get_path("scripts"),
        os.environ.get("PATH", os.defpath),
    ]
    return proxies.for_flower(os.environ) | {
        "FLWR_HOME": str(home.absolute()),
        "FLWR_MVU_CACHE": str(cache_dir()),
        kept_runs.FOLDER_VARIABLE: str(kept_runs.checkpoint_folder()),
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        "PYTHONUNBUFFERED": "1",
        "PATH": os.pathsep.join(search_path),
    }
