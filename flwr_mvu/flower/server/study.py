"""The entry point that a study's settings name as their ServerApp. An approval's hash covers it."""

from flwr_mvu.study.server_app import app

__all__ = ["app"]
