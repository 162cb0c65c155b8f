"""A Flower app in a folder, and running a part of it in a new process, as Flower would."""

import multiprocessing
import os
import tomllib
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

from flwr.app import Context, RecordDict

from flwr_mvu.deploy import bundles
from flwr_mvu.deploy.adapter import Config
from flwr_mvu.deploy.study import STUDY_CLIENT_APP
from flwr_mvu.flower.adapter import set_identity
from flwr_mvu.spawning import start_with_safe_path

Finish = Callable[[object], NoReturn]
"""Ends a process of `App.in_new_process` at once, from any thread, with this result."""

_COMPONENTS = ("clientapp", "serverapp")
_UNUSED_RUN_ID = 0
"""No real run has this id, so no ledger knows it."""
_LONGEST_ERROR = 500
_STDOUT = 1
_STDERR = 2


class AppFailed(ValueError):
    """The app's code has raised, or has ended its process."""


@dataclass(frozen=True)
class App:
    """An app's folder, with the references to its components and its run config."""

    folder: Path
    components: dict[str, str]
    run_config: Config

    @classmethod
    def read(cls, folder: Path, overrides: Config) -> "App":
        """Return the app in a folder, with these overrides of its settings. No code of it runs."""
        path = bundles.project_in(folder)
        try:
            project = tomllib.loads(path.read_text("utf-8"))
            listed = project["tool"]["flwr"]["app"]["components"]
            components = {name: listed[name] for name in _COMPONENTS}
            return cls(folder.resolve(), components, bundles.run_config(project, overrides))
        except (ValueError, KeyError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"Flower would refuse {path} with this config: {cause}") from error

    @property
    def is_study(self) -> bool:
        return self.components["clientapp"] == STUDY_CLIENT_APP

    def load(self, component: str) -> Any:
        """Import "clientapp" or "serverapp"."""
        return bundles.load_component(self.components[component], self.folder)

    def context(self, node_config: Config, overrides: Config | None = None) -> Context:
        """Return a fresh context for the app, with more `overrides` of its run config."""
        return Context(
            run_id=_UNUSED_RUN_ID,
            node_id=1,
            node_config=dict(node_config),
            state=RecordDict(),
            run_config=self.run_config | (overrides or {}),
        )

    def describe(self, error: BaseException) -> str:
        """Return an error's text, with the last line of the app's own code that it passed."""
        text = f"{type(error).__name__}: {error}"[:_LONGEST_ERROR]
        for frame in reversed(traceback.extract_tb(error.__traceback__)):
            file = Path(frame.filename)
            if file.is_relative_to(self.folder):
                return f"{text} ({file.relative_to(self.folder)}, line {frame.lineno})"
        return text

    def in_new_process(self, work: Callable[..., object], *arguments: object) -> Any:
        """Return the result of `work(self, finish, *arguments)`, or what it gives to `finish`.

        Raises
        ------
        AppFailed
            If `work` raises, if its result is an `AppFailed`, or if the process dies.
        """
        spawn = multiprocessing.get_context("spawn")
        receiver, sender = spawn.Pipe(duplex=False)
        process = spawn.Process(target=self._work_silently, args=(sender, work, *arguments))
        start_with_safe_path(process)
        sender.close()
        try:
            result = receiver.recv()
        except EOFError:
            process.join()
            raise AppFailed(f"Its process ended with the code {process.exitcode}.") from None
        finally:
            process.kill()
            process.join()
        if isinstance(result, AppFailed):
            raise result
        return result

    def _work_silently(
        self, sender: Connection, work: Callable[..., object], *arguments: object
    ) -> None:
        def finish(result: object) -> NoReturn:
            sender.send(result)
            os._exit(0)  # No `finally` of the app gets to save a model that was never trained.

        set_identity(run=1, node=1)
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, _STDOUT)
        os.dup2(nowhere, _STDERR)
        try:
            finish(work(self, finish, *arguments))
        except (Exception, SystemExit) as error:
            finish(AppFailed(self.describe(error)))
