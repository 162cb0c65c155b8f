"""The server's checkpoint: answers, spend and model in one file. See docs/formats.md."""

import json
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from flwr_mvu.accounting.spend import STATISTICS
from flwr_mvu.aggregation.answers import Answer, answer_key
from flwr_mvu.aggregation.dry_run import is_dry_run
from flwr_mvu.files import PathLike, atomic_write

VERSION = 3


class Checkpoint:
    """JSON in `state`, and groups of named `arrays`. Without a path, nothing is stored."""

    def __init__(self, path: PathLike | None) -> None:
        self.path = Path(path).expanduser() if path else None
        self.state: dict[str, Any] = {}
        self.arrays: dict[str, dict[Any, np.ndarray]] = {}
        self._stamp: bytes | None = None

    def load(self) -> bool:
        """Read the file, and tell whether there is one."""
        if is_dry_run() or not (self.path and self.path.exists()):
            return False
        with self._opened() as file:
            self._stamp, self.state = _stamp_of(file), json.loads(file["state"].tobytes())
            if (version := self.state["version"]) not in range(1, VERSION + 1):
                raise ValueError(f"it has version {version}, which needs a later flwr-mvu")
            self.arrays = {
                group: {name: file[f"{group}.{index}"] for index, name in enumerate(names)}
                for group, names in self.state["names"].items()
            }
            if version < VERSION:
                self._migrate()
        return True

    def save(self) -> None:
        """Replace the file at once, unless another run has done so since this one last did."""
        if is_dry_run() or not self.path:
            return
        if self.path.exists():
            with self._opened() as file:
                is_ours = _stamp_of(file) == self._stamp
            if not is_ours:
                raise RuntimeError(
                    f"flwr-mvu: another run is using {self.path}, so this one stops."
                )
        names = {group: list(each) for group, each in self.arrays.items()}
        texts = {"state": json.dumps(self.state | {"version": VERSION, "names": names}).encode()}
        texts["stamp"] = secrets.token_bytes(8)
        members = {name: np.frombuffer(text, np.uint8) for name, text in texts.items()}
        for group, arrays in self.arrays.items():
            members |= {f"{group}.{index}": array for index, array in enumerate(arrays.values())}
        try:
            with atomic_write(self.path) as out:
                np.savez(out, **members)  # type: ignore[arg-type]
        except OSError as error:
            raise OSError(
                f"Cannot write {self.path}: {error}. Make room and run again, or move that file "
                "and set mvu-checkpoint to its new place. The run then goes on where it was."
            ) from error
        self._stamp = texts["stamp"]

    def _migrate(self) -> None:
        """Versions 1 and 2 have the strategy's name in `setup`, and one answer at most."""
        state, questions = self.state, self.state.get("questions", {})
        if "setup" in state:
            state["strategy"] = state["setup"].pop("strategy")
        state["unprotected"] = [*state.get("unprotected", ()), *questions.get("unprotected", ())]
        if "statistics" in questions:
            text, values, deviation, count = questions["statistics"]
            answer = Answer(STATISTICS, text, asked=count, payloads=count)
            answer.variance, key = deviation**2 / count, answer_key(STATISTICS, None, text)
            state["answers"] = {key: answer.to_json()}
            self.arrays["answers"] = {key: np.array(values)}

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with open(self.path or "", "rb") as raw, np.load(raw, allow_pickle=False) as file:
                yield file
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(
                f"Cannot read the checkpoint {self.path}: {error}. Restore it, or use another."
            ) from error


def array_names(path: PathLike) -> list[str]:
    """Return the names in a checkpoint's model, if there is one."""
    (checkpoint := Checkpoint(path if Path(path).expanduser().is_file() else None)).load()
    return list(checkpoint.arrays.get("model", ()))


def _stamp_of(file: Any) -> bytes:
    return bytes(file["stamp"].tobytes()) if "stamp" in file else b""
