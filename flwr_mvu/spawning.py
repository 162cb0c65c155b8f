"""Starting a helper process that imports nothing from the folder in which a command was typed."""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from multiprocessing.process import BaseProcess

_SAFE_PATH = "PYTHONSAFEPATH"
_starting = threading.Lock()


def start_with_safe_path(process: BaseProcess) -> None:
    """Start a spawned process.

    It runs as `python -c`, which would import a `signal.py` from the current folder. That folder
    may be an app which an operator has been sent, and has not approved.
    """
    with _starting, environment({_SAFE_PATH: "1"}):
        process.start()


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables for a while, so that a process which starts then inherits them."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)
