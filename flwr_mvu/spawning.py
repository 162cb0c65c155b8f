"""Starting a helper process that imports nothing from the folder in which a command was typed."""

import os
import threading
from multiprocessing.process import BaseProcess

_SAFE_PATH = "PYTHONSAFEPATH"
_starting = threading.Lock()


def start_with_safe_path(process: BaseProcess) -> None:
    """Start a spawned process.

    It runs as `python -c`, which would import a `signal.py` from the current folder. That folder
    may be an app which an operator has been sent, and has not approved.
    """
    with _starting:
        before = os.environ.get(_SAFE_PATH, "")
        os.environ[_SAFE_PATH] = "1"
        try:
            process.start()
        finally:
            os.environ[_SAFE_PATH] = before
