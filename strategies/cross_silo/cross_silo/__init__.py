"""Example-level privacy for a handful of silos."""
