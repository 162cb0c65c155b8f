"""Logging through Flower's logger, so that `flwr run --stream` shows it."""

import logging
from functools import cache

logger = logging.getLogger("flwr")


@cache
def warn_once(text: str) -> None:
    """Log a warning the first time that this process meets it."""
    logger.warning("flwr-mvu: %s", text)
