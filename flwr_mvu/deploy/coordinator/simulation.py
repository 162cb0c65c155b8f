"""Running an app in Flower's simulation engine, kept to loopback."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from flwr_mvu.deploy.adapter import Control, Rejected, Unreachable
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.runs import OnLine, RunFailed, follow, logged
from flwr_mvu.deploy.processes import Processes

_RAY_CONFIG = "ray_bootstrap_config.yaml"
_LONGEST_FOLDER = 22
"""A socket's path has at most 103 bytes on macOS. Ray adds up to 69 to our folder's, and we 12."""


def _short_folder() -> Path:
    """Return a new temporary folder in which Ray can put its sockets. Windows has none."""
    for parent in (tempfile.gettempdir(), "/tmp", "/var/tmp"):
        if len(os.fsencode(parent)) <= _LONGEST_FOLDER or os.name == "nt":
            with contextlib.suppress(OSError):
                return Path(tempfile.mkdtemp(prefix="mvu", dir=parent))
    raise ValueError(
        f"Ray needs a temporary folder whose path has at most {_LONGEST_FOLDER} bytes, and /tmp "
        "cannot be written to. Set TMPDIR to such a folder."
    )


class Simulation(Processes):
    """Processes with a temporary home, which all end with the block."""

    def __init__(self, logs: Path) -> None:
        self._scratch = _short_folder()
        super().__init__(self._scratch / "flwr", logs)
        # Without this file in the home, Ray asks cloud metadata addresses where it runs. Links
        # keep the paths under ~ working.
        (home := self._scratch / "home").mkdir()
        (home / _RAY_CONFIG).write_text("provider: {type: local}\n")
        for each in Path.home().iterdir() if Path.home().is_dir() else ():
            with contextlib.suppress(OSError):
                (home / each.name).symlink_to(each)
        self.environment |= {
            "HOME": str(home),
            "USERPROFILE": str(home),  # Python's ~ on Windows.
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_TMPDIR": str(self._scratch),
            "OMP_NUM_THREADS": "1",
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        for each in (self._scratch / "home").iterdir():  # What the app has written under ~.
            is_new = not os.path.lexists(Path.home() / each.name)
            if is_new and not each.is_symlink() and each.name != _RAY_CONFIG:
                with contextlib.suppress(OSError):
                    shutil.move(each, Path.home() / each.name)
        shutil.rmtree(self._scratch, ignore_errors=True)

    def run(
        self,
        app: Path,
        nodes: int,
        overrides: Mapping[str, Any],
        on_line: OnLine = lambda line: None,
    ) -> None:
        """Run an app to its end, and raise `RunFailed` unless it completed."""
        bundle = Bundle.build(app, dict(overrides))
        control = Control(self.start_superlink(["--insecure", "--simulation"])[1], None)
        with logged(self.logs / "run.log", on_line) as read:
            try:
                follow(control, control.submit(bundle.content, overrides, nodes), read)
            except (Unreachable, Rejected) as error:
                raise RunFailed(f"The SuperLink has failed: {error}") from None
