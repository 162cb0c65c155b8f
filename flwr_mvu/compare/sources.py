"""Finding the files that an app needs. Its code is read, and none of it runs."""

import ast
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path

from flwr_mvu.compare.comparison import CSV_NAME, PLOT_NAME
from flwr_mvu.compare.store import STORE_NAME

_TOOLS_FOLDERS = (".*", "__pycache__", "node_modules", "*.egg-info")
_OF_A_COMPARISON = (STORE_NAME, CSV_NAME, PLOT_NAME, "earlier-*")
_MARKS_OF_AN_ENVIRONMENT = ("pyvenv.cfg", "conda-meta")
_LONGEST_PATH = 1024


@dataclass
class Code:
    """Python files that import each other, and the short texts in them, which may name files."""

    files: set[Path] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)

    @classmethod
    def reached_from(cls, modules: Iterable[str], folder: Path) -> "Code":
        """Return those of the modules that are in a folder, and all that they import from there.

        A package counts whole.
        """
        code = cls()
        waiting = list(modules)
        seen = set()
        while waiting:
            name = waiting.pop().partition(".")[0]
            if name in seen or not name.replace("-", "_").isidentifier():
                continue
            seen.add(name)
            for path in _files_of_module(name, folder):
                code.files.add(path)
                imports, texts = _imports_and_texts(path)
                code.texts.update(texts)
                waiting += [*imports, *texts]  # A text may be for importlib.
        return code


def _files_of_module(name: str, folder: Path) -> list[Path]:
    paths = [*walk(folder / f"{name}.py"), *walk(folder / name)]
    return [path for path in paths if path.suffix == ".py" and path.is_file()]


def _imports_and_texts(path: Path) -> tuple[list[str], list[str]]:
    imports = []
    texts = []
    with suppress(SyntaxError, ValueError):  # The run reports that, if it imports the file.
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imports += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.module:
                imports.append(node.module)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                texts.append(node.value)
    return imports, [text for text in texts if could_be_a_path(text)]


def could_be_a_path(value: object) -> bool:
    """Return whether a value is a short text on one line."""
    return isinstance(value, str) and 0 < len(value) < _LONGEST_PATH and value.isprintable()


def joined(folder: Path, text: str) -> Path:
    """Return the path that a text names from a folder, without `..` and with its links kept."""
    return Path(os.path.normpath(folder / os.path.expanduser(text)))


def walk(path: Path, skipped: Collection[Path] = ()) -> Iterator[Path]:
    """Yield a file, or a folder and all in it but environments, hidden folders and comparisons.

    Links are followed, unless they lead back to a folder above.
    """
    if path in skipped or not (os.path.isfile(path) or os.path.isdir(path)):
        return
    yield path
    if path.is_file():
        return
    names = sorted(os.listdir(path))
    if STORE_NAME in names:
        names = [name for name in names if not _matches(name, _OF_A_COMPARISON)]
    for name in names:
        child = path / name
        if not (child.is_dir() and _is_passed_over(child)):
            yield from walk(child, skipped)


def _is_passed_over(folder: Path) -> bool:
    is_environment = any((folder / mark).exists() for mark in _MARKS_OF_AN_ENVIRONMENT)
    leads_back = folder.is_symlink() and any(
        above.resolve().is_relative_to(folder.resolve()) for above in folder.parents
    )
    return is_environment or leads_back or _matches(folder.name, _TOOLS_FOLDERS)


def _matches(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatch(name, pattern) for pattern in patterns)
