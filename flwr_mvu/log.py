"""The logger that all packages share. It is Flower's, so that `flwr run --stream` shows it."""

import logging
from functools import cache

logger = logging.getLogger("flwr")


@cache
def log_once(text: str, level: int = logging.WARNING) -> None:
    """Log a text the first time that this process meets it."""
    logger.log(level, "flwr-mvu: %s", text)
