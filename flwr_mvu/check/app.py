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
from flwr_mvu.flower.adapter import set_identity

Finish = Callable[[object], NoReturn]


class AppFailed(ValueError):
    """The app's code has raised, or has ended its process."""


@dataclass(frozen=True)
class App:
    folder: Path
    components: dict[str, str]
    run_config: Config

    @classmethod
    def read(cls, folder: Path, overrides: Config) -> "App":
        path = bundles.project_in(folder)
        try:
            project = tomllib.loads(path.read_text("utf-8"))
            components = project["tool"]["flwr"]["app"]["components"]
            if missing := {"clientapp", "serverapp"} - components.keys():
                raise KeyError(min(missing))
            return cls(folder.resolve(), components, bundles.run_config(project, overrides))
        except (ValueError, KeyError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"Flower would refuse {path} with this config: {cause}") from error

    def load(self, component: str) -> Any:
        """Import "clientapp" or "serverapp"."""
        return bundles.load(self.components[component], self.folder)

    @property
    def is_study(self) -> bool:
        return self.components["clientapp"] == bundles.STUDY

    def context(self, node_config: Config, changes: Config = {}) -> Context:  # noqa: B006
        """No real run has the id 0, so no ledger knows this one."""
        return Context(0, 1, dict(node_config), RecordDict(), self.run_config | changes)

    def describe(self, error: BaseException) -> str:
        """Return an error with the line of the app from which it came."""
        frames = traceback.extract_tb(error.__traceback__)
        own = [each for each in frames if Path(each.filename).is_relative_to(self.folder)]
        places = [f" ({Path(f.filename).relative_to(self.folder)}, line {f.lineno})" for f in own]
        return f"{type(error).__name__}: {error}"[:500] + "".join(places[-1:])

    def in_new_process(self, work: Callable[..., object], *arguments: object) -> Any:
        """Return the result of `work(self, finish, *arguments)`, or what it gives to `finish`."""
        processes = multiprocessing.get_context("spawn")
        receiver, sender = processes.Pipe(duplex=False)
        process = processes.Process(target=self._serve, args=(sender, work, *arguments))
        process.start()
        sender.close()
        try:
            result = receiver.recv()
        except EOFError:
            process.join()
            result = AppFailed(f"Its process ended with the code {process.exitcode}.")
        finally:
            process.kill()
            process.join()
        if isinstance(result, AppFailed):
            raise result
        return result

    def _serve(self, sender: Connection, work: Callable[..., object], *arguments: object) -> None:
        def finish(result: object) -> NoReturn:
            sender.send(result)
            os._exit(0)  # No `finally` of the app gets to save a model that was never trained.

        set_identity(1, 1)
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        try:
            finish(work(self, finish, *arguments))
        except (Exception, SystemExit) as error:
            finish(AppFailed(self.describe(error)))
