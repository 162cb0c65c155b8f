"""All that the plugin uses of Flower's private API."""

from typing import Any

from flwr.supercore.inflatable import inflatable_utils
from flwr.supercore.task_identity import TaskIdentity


def set_identity(run: int, node: int) -> None:
    """No message can be made without this."""
    TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = run, 1, node


def handlers(client: object) -> list[str]:
    """Return the types of message that a ClientApp has handlers for, as far as that can be seen."""
    return list(getattr(client, "_registered_funcs", ()))


def hasten(grid: Any) -> bool:
    """Tell whether to poll a grid oneself, as its `send_and_receive` looks only every 3 s.

    An app's own wrapper around that method is respected. Whoever polls often meets replies that
    are half uploaded, for which Flower would sleep a whole second, so that is shortened.
    """
    if getattr(grid.send_and_receive, "__qualname__", "") != "HttpGrid.send_and_receive":
        return False
    if "initial_backoff" in (defaults := inflatable_utils.pull_objects.__kwdefaults__ or {}):
        defaults["initial_backoff"] = 0.05
    return True
