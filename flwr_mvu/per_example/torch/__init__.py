"""Clipped gradient sums of torch models. Needs the `torch` extra."""
