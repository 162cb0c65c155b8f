"""See `study.questions`."""

from flwr_mvu.study.questions import cohort_query

__all__ = ["cohort_query"]
