"""Logistic regression on a table, with example-level privacy and no torch."""
