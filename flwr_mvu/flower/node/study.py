"""The entry point that a study's settings name as their ClientApp. An approval's hash covers it."""

from flwr_mvu.study.client_app import app

__all__ = ["app"]
