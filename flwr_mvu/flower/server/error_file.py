"""Handing a run's errors to the program that submitted it, as values.

Flower calls a run completed whenever its ServerApp returns, also if training stopped early or the
last model has no evaluation. `flwr-mvu run` must not report such a run as a success. So it names a
folder in an environment variable, and the server adds each error that it logs to a file there.
"""

import json
import logging
import os
from functools import cache
from pathlib import Path

from flwr.app import Message, MessageType, RecordDict

import flwr_mvu
from flwr_mvu.log import logger

FOLDER_VARIABLE = "FLWR_MVU_RUN_ERRORS"
VERSION = 1


@cache
def record_logged_errors() -> None:
    """Add each error that this library logs from here on to its run's file, if one is wanted."""
    folder = os.environ.get(FOLDER_VARIABLE)
    if folder:
        logger.addHandler(_ErrorRecorder(Path(folder)))


def add_error(folder: Path, run_id: int, text: str) -> None:
    """Add an error to a run's file, as one line of JSON."""
    line = json.dumps({"version": VERSION, "error": text})
    folder.mkdir(parents=True, exist_ok=True)
    with _file_of(folder, run_id).open("a", encoding="utf-8") as file:
        file.write(f"{line}\n")


def take_errors(folder: Path, run_id: int) -> list[str]:
    """Return the errors of a run that has ended, and delete its file."""
    path = _file_of(folder, run_id)
    if not path.exists():
        return []
    lines = path.read_text("utf-8").splitlines()
    path.unlink()
    return [json.loads(line)["error"] for line in lines]


def _file_of(folder: Path, run_id: int) -> Path:
    return folder / f"{run_id}.jsonl"


class _ErrorRecorder(logging.Handler):
    """Flower and the app share the library's logger, so records are told apart by their source."""

    def __init__(self, folder: Path) -> None:
        super().__init__(logging.ERROR)
        self._folder = folder

    def emit(self, record: logging.LogRecord) -> None:
        """Add the record to its run's file, if this library has logged it."""
        if not Path(record.pathname).is_relative_to(Path(flwr_mvu.__file__).parent):
            return
        # Flower's public API tells the current run only through the messages that it stamps.
        stamped = Message(RecordDict(), dst_node_id=0, message_type=MessageType.QUERY)
        add_error(self._folder, stamped.metadata.run_id, record.getMessage())
