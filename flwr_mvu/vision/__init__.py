"""Data sets, features, models and per-example gradients. Needs the `vision` extra."""
