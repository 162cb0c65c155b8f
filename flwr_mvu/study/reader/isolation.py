"""Running a format's library in a process of its own, where a damaged file can do no harm.

The libraries are native code. On a damaged file they can abort, hang or ask for any memory.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Generator
from contextlib import suppress
from typing import Any

from flwr_mvu.study.reader.formats import typed_table
from flwr_mvu.study.reader.source import FileSettings

_MEMORY, _MEMORY_FOR_A_BYTE = 2**31, 100
_SECONDS, _SECONDS_FOR_A_BYTE = 60, 1e-5


def isolated_table(source: FileSettings, *arguments: Any) -> Generator[Any, None, None]:
    """Yield what `typed_table` does. Whatever goes wrong is a ValueError."""
    own = {"PYTHONPATH": os.pathsep.join(sys.path), "ARROW_DEFAULT_MEMORY_POOL": "system"}
    own |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "RUST_BACKTRACE": "0"}
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=os.environ | own
    ) as process:
        assert process.stdin and process.stdout  # noqa: PT018
        seconds = _SECONDS + _SECONDS_FOR_A_BYTE * source.path.stat().st_size
        try:
            pickle.dump((source, *arguments), process.stdin)
            process.stdin.close()
            while True:
                (timer := threading.Timer(seconds, process.kill)).start()
                try:
                    item = pickle.load(process.stdout)
                except (EOFError, pickle.UnpicklingError):
                    item = _damaged(source, "its reader ran out of time or memory, or crashed")
                finally:
                    timer.cancel()
                if isinstance(item, ValueError):
                    raise item
                if item is None:
                    return
                yield item
        finally:
            process.kill()


def _damaged(source: FileSettings, cause: str) -> ValueError:
    return ValueError(
        f"{source.path} is damaged, locked or too large ({cause}). Save the table again, best as "
        "CSV."
    )


def _serve() -> None:
    source, *arguments = pickle.load(sys.stdin.buffer)
    with suppress(ImportError, ValueError, OSError):  # Not every system can limit memory.
        import resource

        most = _MEMORY + _MEMORY_FOR_A_BYTE * source.path.stat().st_size
        resource.setrlimit(resource.RLIMIT_DATA, (most, most))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with os.fdopen(os.dup(1), "wb") as parent:
        os.dup2(2, 1)  # A library may print.
        end = None
        try:
            for item in typed_table(source, *arguments):
                pickle.dump(item, parent)
                parent.flush()
        except BaseException as error:  # A panic in Rust is no Exception.
            is_ours = type(error) is ValueError and str(error).startswith(str(source.path))
            end = error if is_ours else _damaged(source, f"{error!r:.200}")
        pickle.dump(end, parent)


if __name__ == "__main__":
    _serve()
