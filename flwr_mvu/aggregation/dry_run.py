"""The switch with which `flwr-mvu check` runs an app's ServerApp to see what it would ask.

An app builds its own strategy, perhaps in a thread, so the switch is for the whole process. In a
dry run:

- No checkpoint is read, written or removed, and a study writes no results.
- Every sum is closed with its query's made-up value, so the app goes on to its next question.
- With a share for evaluation, `MVUStrategy.configure_train` returns one evaluate message before
  its train messages. The caller can thus stop before a round ends and the app saves a model.

Only the server's code reads the switch, so it has no bearing on what a node releases.
"""

import threading

_switch = threading.Event()


def start_dry_run() -> None:
    """Make every run in this process a dry run, for as long as the process lives."""
    _switch.set()


def is_dry_run() -> bool:
    """Return whether `start_dry_run` has been called in this process."""
    return _switch.is_set()
