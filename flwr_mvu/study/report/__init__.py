"""The files that a study leaves: its report, its figures and its model."""
