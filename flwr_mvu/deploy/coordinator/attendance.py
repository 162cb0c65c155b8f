"""Which sites have answered a run, and which have refused it for want of an approval.

The server sees each reply pass, and leaves an empty file as a mark. The command that follows the
run takes the marks, so it knows this whatever the ServerApp makes of a refusal.
"""

import shutil
from contextlib import suppress
from pathlib import Path

from flwr.app import Message

from flwr_mvu.protocol.refusals import RefusalCode, code_of

_FOLDER = "attendance-v1"
_ANSWERED = "answered"
_REFUSED = "refused"


class Attendance:
    """The marks of all runs, beside their errors in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / _FOLDER

    def note(self, reply: Message) -> None:
        """Mark the node that has sent this reply."""
        code = code_of(reply.error.reason or "") if reply.has_error() else None
        kind = _REFUSED if code is RefusalCode.NOT_APPROVED else _ANSWERED
        marks = self._folder / str(reply.metadata.run_id)
        with suppress(OSError):  # The reply has arrived, and its node must hear so.
            marks.mkdir(parents=True, exist_ok=True)
            (marks / f"{reply.metadata.src_node_id}.{kind}").touch()

    def take(self, run_id: int) -> tuple[set[str], set[str]]:
        """Return the ids of the nodes that have answered and refused, and delete their marks.

        A site that has approved or withdrawn in mid-run is among both.
        """
        marks = self._folder / str(run_id)
        answered = {path.stem for path in marks.glob(f"*.{_ANSWERED}")}
        refused = {path.stem for path in marks.glob(f"*.{_REFUSED}")}
        shutil.rmtree(marks, ignore_errors=True)
        return answered, refused
