"""Starting Flower's processes so that they contact no one, and ending all of them."""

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

import psutil

from flwr_mvu.deploy.adapter import LOOPBACK, Control, Unreachable
from flwr_mvu.files import cache_dir

_START_SECONDS = 120


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def exit_on_signals() -> None:
    """Make a request to stop go through every clean-up."""
    for number in (each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP")):
        if signal.getsignal(number) != signal.SIG_IGN:  # As it is under nohup.
            signal.signal(number, lambda number, _: sys.exit(128 + number))


class Processes:
    """Processes that share a home for Flower. Each logs to a file in `logs`."""

    def __init__(self, home: Path, logs: Path) -> None:
        self.logs = logs.absolute()
        for folder in (home, logs):
            folder.mkdir(parents=True, exist_ok=True)
        hosts = ",".join(filter(None, [LOOPBACK, os.environ.get("NO_PROXY")]))
        scripts = str(Path(sys.executable).parent), sysconfig.get_path("scripts")
        self.environment = os.environ | {
            "FLWR_HOME": str(home.absolute()),
            "FLWR_MVU_CACHE": str(cache_dir()),
            "FLWR_TELEMETRY_ENABLED": "0",
            "FLWR_DISABLE_UPDATE_CHECK": "1",
            "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
            "NO_PROXY": hosts,
            "no_proxy": hosts,
            "PYTHONUNBUFFERED": "1",
            "PATH": os.pathsep.join([*scripts, os.environ.get("PATH", os.defpath)]),
        }
        self._started: list[subprocess.Popen[bytes]] = []

    def start(
        self, name: str, command: Sequence[object], folder: Path | None = None
    ) -> "subprocess.Popen[bytes]":
        program, *words = map(str, command)
        program = shutil.which(program, path=self.environment["PATH"]) or program  # For Windows.
        with (self.logs / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                [program, *words],
                cwd=folder,
                env=self.environment | {self._mark: name},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._started.append(process)
        return process

    def start_superlink(
        self, options: Sequence[object], authority: bytes | None = None, folder: Path | None = None
    ) -> tuple["subprocess.Popen[bytes]", int]:
        """Return a SuperLink on loopback and its port, once it answers."""
        address = ["--host", LOOPBACK, "--port", port := free_port()]
        command = ["flower-superlink", *address, "--disable-runtime-dependency-installation"]
        process = self.start("superlink", [*command, *options], folder)
        control, deadline = Control(port, authority), time.monotonic() + _START_SECONDS
        while process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(Unreachable):
                control.outcomes()
                return process, port
            time.sleep(0.2)
        raise ChildProcessError(f"The SuperLink did not start. See {self.logs / 'superlink.log'}.")

    def kill(self, name: str | None = None) -> None:
        """Kill what was started in this home under `name`, or everything, with all descendants.

        Flower detaches its children, so they are known by the environment that they inherit.
        """
        while processes := family({self._mark: name}):
            for process in processes:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            time.sleep(0.2)
        self._started = [child for child in self._started if child.poll() is None]

    @property
    def _mark(self) -> str:
        home = os.fsencode(Path(self.environment["FLWR_HOME"]).resolve())
        return f"FLWR_MVU_STARTED_{hashlib.sha256(home).hexdigest()[:16].upper()}"


def family(marks: Mapping[str, str | None]) -> set[psutil.Process]:
    """Return the processes with these environment variables, and their descendants.

    None stands for any value.
    """
    found = set()
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            own = process.environ()
            if all(key in own and value in (None, own[key]) for key, value in marks.items()):
                # Ray's workers overwrite their environment when they rename themselves.
                found |= {process, *process.children(recursive=True)}
    return found
