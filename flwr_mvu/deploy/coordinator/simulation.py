"""Running an app in Flower's simulation engine, kept to loopback.

`flwr-mvu run` and the demos use it where no federation is given.
"""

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
from flwr_mvu.flower.server import error_file

_RAY_CONFIG = "ray_bootstrap_config.yaml"
"""Without this file in the home folder, Ray asks cloud metadata addresses where it runs."""
_RAYS_TIPS = "ignore::FutureWarning:ray._private.worker"
"""They are for those who call Ray, which is Flower."""
_LONGEST_FOLDER = 22
"""A socket's path has at most 103 bytes on macOS. Ray adds up to 69 to our folder's, and we 12."""


class Simulation(Processes):
    """Flower's simulation engine with a temporary home. Its processes end with a `with` block.

    Parameters
    ----------
    logs : Path
        The folder for `run.log` and `superlink.log`.
    """

    def __init__(self, logs: Path) -> None:
        self._scratch = _short_folder()
        super().__init__(home=self._scratch / "flwr", logs=logs)
        self._run_errors = self._scratch / "errors"
        self._user_home = self._scratch / "home"
        self._make_user_home()
        self.environment |= {
            "HOME": str(self._user_home),
            "USERPROFILE": str(self._user_home),  # Python's ~ on Windows.
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_TMPDIR": str(self._scratch),
            "OMP_NUM_THREADS": "1",
            "PYTHONWARNINGS": f"{_RAYS_TIPS},{os.environ.get('PYTHONWARNINGS', '')}".rstrip(","),
            error_file.FOLDER_VARIABLE: str(self._run_errors),
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        self._keep_new_files()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def run(
        self,
        app: Path,
        nodes: int,
        overrides: Mapping[str, Any],
        on_line: OnLine = lambda line: None,
    ) -> None:
        """Run the app in a folder on so many simulated nodes, and pass its log to `on_line`.

        Raises
        ------
        RunFailed
            Unless the run completes without an error.
        """
        bundle = Bundle.build(app, dict(overrides))
        _, port = self.start_superlink(["--insecure", "--simulation"])
        control = Control(port, authority=None)
        with logged(self.logs / "run.log", on_line) as on_logged_line:
            try:
                run_id = control.submit(bundle.content, overrides, simulated_nodes=nodes)
                follow(control, run_id, self._run_errors, on_logged_line)
            except (Unreachable, Rejected) as error:
                raise RunFailed(f"The SuperLink has failed: {error}") from None

    def _make_user_home(self) -> None:
        """Make a home with Ray's file, and with links that keep the paths under ~ working."""
        self._user_home.mkdir()
        (self._user_home / _RAY_CONFIG).write_text("provider: {type: local}\n")
        if not Path.home().is_dir():
            return
        for path in Path.home().iterdir():
            with contextlib.suppress(OSError):
                (self._user_home / path.name).symlink_to(path)

    def _keep_new_files(self) -> None:
        """Move what the app has written under ~ to the real home."""
        for path in self._user_home.iterdir():
            destination = Path.home() / path.name
            is_the_apps = not path.is_symlink() and path.name != _RAY_CONFIG
            if is_the_apps and not os.path.lexists(destination):
                with contextlib.suppress(OSError):
                    shutil.move(path, destination)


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
