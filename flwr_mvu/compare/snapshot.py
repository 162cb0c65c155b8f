"""A copy of an app with its data, from which each run gets a working folder of its own.

The copy keeps each file's whole path below a new root, so relative paths find the same files, and
what a run writes is thrown away. Links would not do, as a run would write through them. An edit
during a comparison changes no run, and a cluster's workers get the same archive.
"""

import hashlib
import json
import os
import re
import tarfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import IO, Any

from flwr_mvu.check.app import App
from flwr_mvu.compare.own_mechanisms import MechanismSource
from flwr_mvu.compare.sources import Code, could_be_a_path, joined, walk

MAX_BYTES = 2**30
MAX_FILES = 20_000

_LIBRARY = Path(__file__).parents[1]
_RESULTS_KEY = re.compile(r"(^|[-_.])(out|outputs?|save|results?|logs?)($|[-_.])|^mvu-checkpoint$")
_RARELY_READ = {".py", ".md", ".txt", ".log", ".out", ".png", ".pdf", ".ipynb", ".lock", ".pt", ""}
"""A loose file of such a kind does not decide the results, unless the app's code names the kind."""


@dataclass(frozen=True)
class Snapshot:
    """What is needed, beside the archive, to set up the app in another place."""

    app: App
    moved_keys: tuple[str, ...]
    """The keys of the run config that hold a whole path, which must lead into the copy."""
    folders: tuple[Path, ...]
    """Empty folders for the app's results."""
    links: Mapping[Path, Path]
    """From a place in the copy to data that runs read where it is."""
    fingerprint: str
    """A hash of the app's code, data and settings, and of this library."""
    mechanism_fingerprints: Mapping[str, str]

    @classmethod
    def take(
        cls,
        app: App,
        mechanisms: Mapping[str, MechanismSource],
        linked: Sequence[Path],
        archive: Path,
    ) -> "Snapshot":
        """Write the app's folder, the files that it names and the `mechanisms` into `archive`.

        Raises
        ------
        ValueError
            If they are too many or too large. What is `linked` is not copied, and does not count.
        """
        results = _result_paths(app)
        inventory = _Inventory(app, linked, results=list(results.values()))
        moved_inputs = inventory.add_whole_paths(skipped_keys=results)
        files = inventory.facts()  # A further mechanism must not change these.
        for source in mechanisms.values():
            if source.folder:
                inventory.copies |= {path: path for path in source.files}
        inventory.write(archive)

        moved_results = [key for key in results if _is_whole_path(app.run_config[key])]
        settings = {key: value for key, value in app.run_config.items() if key not in moved_results}
        facts = [library_fingerprint(), app.components, settings, files]
        folders = [path if os.path.isdir(path) else path.parent for path in results.values()]
        return cls(
            app,
            moved_keys=(*moved_results, *moved_inputs),
            folders=tuple(folders),
            links=inventory.links,
            fingerprint=_hash(facts),
            mechanism_fingerprints={
                label: _hash([source.reference, *map(_digest, source.files)])
                for label, source in mechanisms.items()
            },
        )

    def unpack(self, archive: IO[bytes], root: Path) -> App:
        """Set the app up below a new `root`, and return it there."""
        with tarfile.open(fileobj=archive) as tar:
            tar.extractall(root, filter="data")
        for folder in self.folders:
            below(root, folder).mkdir(parents=True, exist_ok=True)
        for place, source in self.links.items():
            link = below(root, place)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(source)

        config = dict(self.app.run_config)
        for key in self.moved_keys:
            config[key] = str(below(root, joined(self.app.folder, config[key])))
        return replace(self.app, folder=below(root, self.app.folder), run_config=config)


def below(root: Path, path: Path) -> Path:
    """Return the place of an absolute path in the copy below `root`."""
    return root / path.relative_to(path.anchor)


@cache
def library_fingerprint() -> str:
    """Return a hash of flwr-mvu's own code. Its version would miss an edit in a clone."""
    return _hash([_digest(path) for path in sorted(_LIBRARY.rglob("*.py"))])


class _Inventory:
    """The app's folder, and what its code and its settings name outside of it."""

    def __init__(self, app: App, linked: Sequence[Path], results: list[Path]) -> None:
        self._app = app
        self._here = Path.cwd()
        self._linked = {self._existing(path) for path in linked}
        self._skipped = {*self._linked, *results} - {app.folder}
        self._read_in_place = set(self._linked)
        self._bytes = 0
        self.copies: dict[Path, Path] = {}
        """From each place in the copy to its original."""
        self.links: dict[Path, Path] = {}
        for path in results:
            if any(path.is_relative_to(folder) for folder in self._linked):
                raise ValueError(f"The app writes its results to {path}. Link only what it reads.")

        modules = [reference.partition(":")[0] for reference in app.components.values()]
        self._code = Code.reached_from(modules, app.folder)
        self._texts = self._code.texts | set(filter(could_be_a_path, app.run_config.values()))
        self._add(app.folder, app.folder)
        for text in sorted(self._texts):
            if not _is_whole_path(text):
                self._add_relative(text)

    def add_whole_paths(self, skipped_keys: Iterable[str]) -> list[str]:
        """Copy the files that settings name by a whole path. Return the keys that lead to a copy.

        A folder outside the app's is read where it is.
        """
        moved = []
        for key in sorted(self._app.run_config.keys() - set(skipped_keys)):
            value = self._app.run_config[key]
            if not _is_whole_path(value):
                continue
            path = joined(self._app.folder, value)
            if path.is_relative_to(self._app.folder) or os.path.isfile(path):
                self._add(path, path)
                moved.append(key)
            elif not self._app.folder.is_relative_to(path):
                self._read_in_place.add(path)
        return moved

    def write(self, archive: Path) -> None:
        with tarfile.open(archive, "w", dereference=True) as tar:
            for place, source in self.copies.items():
                tar.add(source, below(Path(), place).as_posix(), recursive=False)

    def facts(self) -> list[Any]:
        """Return the hash of each copy that decides the results, and the state of other data."""
        facts: list[Any] = [
            [os.path.relpath(place, self._app.folder), _digest(self.copies[place])]
            for place in sorted(self.copies)
            if self.copies[place].is_file() and self._decides(place)
        ]
        for top in sorted(self._read_in_place):
            for path in filter(Path.is_file, walk(top, self._skipped - self._linked)):
                status = path.stat()
                facts.append([str(path), status.st_size, status.st_mtime_ns])
        return facts

    def _decides(self, place: Path) -> bool:
        """Return whether a change of this file may change the results."""
        if place.parent != self._app.folder or place in self._code.files:
            return True
        if place.name == "pyproject.toml":  # Its settings count, and its comments do not.
            return False
        ending = place.suffix or place.name
        is_named = any(text.endswith(ending) for text in self._texts)
        return is_named or place.suffix not in _RARELY_READ

    def _add_relative(self, text: str) -> None:
        """Copy what a text names from the app's folder, or else from the current one.

        Where nothing has that name, the text may be the start of one, as in f"data/site{n}.csv".
        """
        for name in (text, os.path.dirname(text)):
            place = joined(self._app.folder, name)
            for source in (place, joined(self._here, name)):
                is_above = any(own.is_relative_to(source) for own in (self._app.folder, self._here))
                if is_above:
                    return
                if os.path.exists(source):
                    self._add(place, source)
                    return

    def _add(self, place: Path, source: Path) -> None:
        if place in self.copies or any(map(place.is_relative_to, self.links)):
            return
        if any(map(source.is_relative_to, self._linked)):
            self.links[place] = source
            return
        for path in self._linked:
            if path.is_relative_to(source):
                self.links[place / path.relative_to(source)] = path
        for path in walk(source, self._skipped):
            self.copies[place / path.relative_to(source)] = path
            self._bytes += path.stat().st_size
            if self._bytes > MAX_BYTES or len(self.copies) > MAX_FILES:
                raise ValueError(
                    f"Each run works on a copy of the app and of the files that it names, which "
                    f"may have {MAX_BYTES:,} bytes in {MAX_FILES:,} files. With {path} it has "
                    "more. Name large data that the app only reads with --link PATH."
                )

    def _existing(self, path: Path) -> Path:
        """Return the whole path of something to link, which is not the app itself."""
        for start in (self._here, self._app.folder):
            whole = joined(start, str(path))
            if whole.exists() and not self._app.folder.is_relative_to(whole):
                return whole
        raise ValueError(f"--link takes a file or a folder of the app's data, and not {path}.")


def _result_paths(app: App) -> dict[str, Path]:
    """Return the paths of the settings that, by their names, say where the app writes."""
    paths = {
        key: joined(app.folder, value)
        for key, value in app.run_config.items()
        if _RESULTS_KEY.search(key) and could_be_a_path(value)
    }
    return {
        key: path
        for key, path in paths.items()
        if _is_whole_path(app.run_config[key]) or not app.folder.is_relative_to(path)
    }


def _is_whole_path(value: Any) -> bool:
    return could_be_a_path(value) and os.path.isabs(os.path.expanduser(value))


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _hash(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()
