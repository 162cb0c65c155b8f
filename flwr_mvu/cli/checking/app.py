"""A Flower app in a folder, and running a part of it in a new process, as Flower would."""

import importlib
import multiprocessing
import os
import re
import sys
import tomllib
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

from flwr.app import Context, RecordDict
from flwr.common.config import get_fused_config_from_dir, parse_config_args

Config = dict[str, Any]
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
        project = folder / "pyproject.toml"
        if not project.is_file():
            raise ValueError(f"{folder} holds no pyproject.toml. Give the folder of a Flower app.")
        try:
            config = get_fused_config_from_dir(folder, overrides)
        except ValueError as error:
            raise ValueError(f"Flower would refuse {project} with this config: {error}") from error
        app = tomllib.loads(project.read_text("utf-8"))["tool"]["flwr"]["app"]
        return cls(folder.resolve(), app["components"], config)

    def load(self, component: str) -> Any:
        """Import "clientapp" or "serverapp"."""
        sys.path.insert(0, str(self.folder))
        module, _, name = self.components[component].partition(":")
        return reduce(getattr, name.split("."), importlib.import_module(module))

    @property
    def is_study(self) -> bool:
        return self.components["clientapp"] == "flwr_mvu.flower.node.study:app"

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
        # Flower sets this for a run, and no message can be made without it.
        from flwr.supercore.task_identity import TaskIdentity

        def finish(result: object) -> NoReturn:
            sender.send(result)
            os._exit(0)  # No `finally` of the app gets to save a model that was never trained.

        TaskIdentity.run_id = TaskIdentity.task_id = TaskIdentity.node_id = 1
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        try:
            finish(work(self, finish, *arguments))
        except (Exception, SystemExit) as error:
            finish(AppFailed(self.describe(error)))


def parse_config(option: str, text: str) -> Config:
    """Read `key=value ...` or a TOML file as Flower does, but refuse what it would drop."""
    if not text.endswith(".toml"):
        pair = r"""[^\s=]+=('[^']*'|"[^"]*"|\S+)"""
        if dropped := re.sub(pair, "", text).split():
            raise ValueError(
                f"Flower would drop {' '.join(dropped)!r} from {option} without a word. Write "
                "key=value, with no spaces around the equals sign and with text in quotes."
            )
    try:
        return parse_config_args([text])
    except Exception as error:
        raise ValueError(
            f"Flower cannot read {option}: {error.__cause__ or error}. Give key=value pairs with "
            "text in quotes, or a TOML file in UTF-8 without a byte-order mark."
        ) from error
