"""See `site.prediction`."""

from flwr_mvu.study.site.prediction import gradient_sum

__all__ = ["gradient_sum"]
