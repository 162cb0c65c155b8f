"""Running a format's library in a process of its own, where a damaged file can do no harm.

The libraries are native code. On a damaged file they can abort, hang or ask for any memory.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Collection, Generator
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from types import ModuleType
from typing import Any

from flwr_mvu.spawning import start_with_safe_path
from flwr_mvu.study.reader.formats import typed_table
from flwr_mvu.study.reader.source import FileSettings

_SECONDS = 60
_SECONDS_FOR_A_BYTE = 1e-5
_MEMORY = 2**31
_MEMORY_FOR_A_BYTE = 100
_FRUGAL_LIBRARIES = {
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "RUST_BACKTRACE": "0",
}
_STDOUT_AND_STDERR = (1, 2)
_starting = threading.Lock()


def isolated_table(
    source: FileSettings, heading: str, wanted: Collection[str] | None, max_rows: int
) -> Generator[Any, None, None]:
    """Yield what `typed_table` does, from a helper process. Any failure is a ValueError."""
    seconds = _SECONDS + _SECONDS_FOR_A_BYTE * source.path.stat().st_size
    processes = multiprocessing.get_context("spawn")
    receiver, sender = processes.Pipe(duplex=False)
    arguments = (sender, source, heading, wanted, max_rows)
    helper = processes.Process(target=_serve, args=arguments, daemon=True)
    with receiver:
        with sender:
            _start(helper)
        try:
            yield from iter(lambda: _receive(receiver, seconds, source.path), None)
        finally:
            helper.kill()
            helper.join()


def _start(helper: BaseProcess) -> None:
    """Start the helper from any process, and keep it from running that one's main script.

    multiprocessing denies children to a daemonic process, such as a pool's worker, lest they be
    orphaned. The helper ends by itself once its pipe is closed. A spawned process also imports the
    main script again, which would repeat all that a script without a guard does.
    """
    this_process = multiprocessing.current_process()
    with _starting:
        is_daemonic = this_process.daemon
        main_module = sys.modules["__main__"]
        try:
            this_process.daemon = False
            sys.modules["__main__"] = ModuleType("__main__")
            start_with_safe_path(helper)
        finally:
            sys.modules["__main__"] = main_module
            this_process.daemon = is_daemonic


def _receive(receiver: Connection, seconds: float, path: Path) -> Any:
    """Return the helper's next item, or None after its last."""
    item = _damaged(path, "its reader ran out of time or memory, or crashed")
    with suppress(EOFError, OSError):
        if receiver.poll(seconds):
            item = receiver.recv()
    if isinstance(item, ValueError):
        raise item
    return item


def _serve(
    sender: Connection,
    source: FileSettings,
    heading: str,
    wanted: Collection[str] | None,
    max_rows: int,
) -> None:
    """Send each item of the table, and then None or the error. This runs in the helper."""
    _confine_this_process(source.path)
    try:
        for item in typed_table(source, heading, wanted, max_rows):
            sender.send(item)
    except BaseException as error:  # A panic in Rust is no Exception.
        is_our_own = type(error) is ValueError and str(error).startswith(str(source.path))
        sender.send(error if is_our_own else _damaged(source.path, f"{error!r:.200}"))
    else:
        sender.send(None)


def _confine_this_process(path: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends this process.
    os.environ.update(_FRUGAL_LIBRARIES)
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for descriptor in _STDOUT_AND_STDERR:  # A library may print, even a cell.
        os.dup2(nowhere, descriptor)
    if sys.platform == "win32":
        return
    import resource

    import psutil

    # What the imports have reserved grows with the machine's cores, so it comes on top.
    reserved = getattr(psutil.Process().memory_info(), "data", 0)
    limit = reserved + _MEMORY + _MEMORY_FOR_A_BYTE * path.stat().st_size
    with suppress(ValueError, OSError):  # Not every system can limit memory.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"{path} is damaged, locked or too large ({cause}). Save the table again, best as CSV."
    )
