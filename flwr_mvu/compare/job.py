"""What a worker does for one run. It takes over its process, which must serve no other run."""

import os
import sys
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from flwr_mvu.compare.measuring import measure
from flwr_mvu.compare.own_mechanisms import MechanismSource
from flwr_mvu.compare.rows import Refused, Row, Run
from flwr_mvu.compare.snapshot import Snapshot, below
from flwr_mvu.deploy.bundles import load_component
from flwr_mvu.mechanisms.by_name import name_of
from flwr_mvu.mechanisms.custom import CustomMechanism

_STDOUT = 1
_STDERR = 2


@dataclass(frozen=True)
class Job:
    """All that the runs of a comparison have in common."""

    snapshot: Snapshot
    nodes: int
    own_mechanisms: Mapping[str, MechanismSource]

    def perform(self, run: Run, archive: IO[bytes], root: Path, log: Path) -> Row | Refused:
        """Do a run in a copy of the app below `root`, with all that it prints going to `log`."""
        _print_to(log)
        _seed_afresh()
        app = self.snapshot.app
        try:
            app = self.snapshot.unpack(archive, root)
            os.chdir(app.folder)
            client = app.load("clientapp")
            server = app.load("serverapp")
            name = self._config_name(run.mechanism, root)
            return measure(client, server, self.nodes, app.run_config, run, name)
        except Refused as refusal:
            traceback.print_exc()
            return refusal
        except (Exception, SystemExit) as error:
            traceback.print_exc()
            return Row(run, error=app.describe(error).replace(str(root), ""))
        finally:
            sys.stdout.flush()
            sys.stderr.flush()

    def _config_name(self, label: str, root: Path) -> str:
        """Return a mechanism's value of `mvu-mechanism`. A user's own is imported for that."""
        source = self.own_mechanisms.get(label)
        if source is None:
            return label
        folder = below(root, source.folder) if source.folder else None
        try:
            found = load_component(source.reference, folder)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".replace(str(root), "")
            raise Refused(f"Cannot import the mechanism {label}. {cause}") from error
        if not (isinstance(found, type) and issubclass(found, CustomMechanism)):
            raise Refused(f"{label} must be a subclass of flwr_mvu.CustomMechanism.")
        return name_of(found)


def _print_to(log: Path) -> None:
    with log.open("wb") as file:
        os.dup2(file.fileno(), _STDOUT)
        os.dup2(file.fileno(), _STDERR)


def _seed_afresh() -> None:
    """Give a forked process its own random numbers, or every repeat would have the same model."""
    np.random.seed()  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].seed()
