"""See `site.prediction`."""

from flwr_mvu.study.site.prediction import predictions

__all__ = ["predictions"]
