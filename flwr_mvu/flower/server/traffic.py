"""Telling the log what a run has moved each way, so that a costly setting shows at once."""

from collections.abc import Collection, Mapping
from typing import Any

from flwr_mvu.log import logger

DOWNLOAD_BYTES = "mvu-download-bytes"
UPLOAD_BYTES = "mvu-upload-bytes"
_BITS_IN_A_BYTE = 8


def log_round(metrics: Mapping[str, Any], nodes: int, dimension: int) -> None:
    """Log a round's bytes and its bits a parameter, for one of the `nodes` that were asked."""
    if not metrics["mvu-payloads"]:
        return
    received = metrics[DOWNLOAD_BYTES] / nodes
    sent = metrics[UPLOAD_BYTES] / metrics["mvu-payloads"]
    logger.info(
        "\t└──> Traffic: %s bytes down for a node and %s up in a report, or %.3g and %.3g bits a "
        "parameter.",
        f"{received:,.0f}",
        f"{sent:,.0f}",
        _BITS_IN_A_BYTE * received / dimension,
        _BITS_IN_A_BYTE * sent / dimension,
    )


def log_run(rounds: Collection[Mapping[str, Any]]) -> None:
    """Log what training has moved, from its rounds' metrics."""
    if not all(DOWNLOAD_BYTES in metrics for metrics in rounds):
        return  # They are from an earlier release's checkpoint, or from an app's own loop.
    downloaded = sum(metrics[DOWNLOAD_BYTES] for metrics in rounds)
    uploaded = sum(metrics[UPLOAD_BYTES] for metrics in rounds)
    logger.info(
        "Traffic of training, for all nodes together: %s bytes down and %s up.",
        f"{downloaded:,}",
        f"{uploaded:,}",
    )
