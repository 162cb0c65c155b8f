"""Logging through Flower's logger, so that `flwr run --stream` shows it."""

import logging
from functools import cache

from flwr.app import ConfigRecord, Context

logger = logging.getLogger("flwr")


@cache
def _log_once(level: int, text: str) -> None:
    logger.log(level, "flwr-mvu: %s", text)


def warn_once(text: str) -> None:
    """Log a warning the first time that this process meets it."""
    _log_once(logging.WARNING, text)


def say_once_a_run(context: Context, topic: str, text: str, warn: bool = True) -> None:
    """Log one text on a topic, although a deployed node has a new process for each message."""
    said = context.state.config_records.get("mvu-said", ConfigRecord())
    if topic not in said:
        context.state["mvu-said"] = ConfigRecord({**said, topic: True})
        _log_once(logging.WARNING if warn else logging.INFO, text)
