"""Measurements of speed, error and table design."""
