"""A user's mechanism on the command line: `module:Class` or `file.py:Class`."""

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from flwr_mvu.compare.rows import BUILT_IN
from flwr_mvu.compare.sources import Code, joined


@dataclass(frozen=True)
class MechanismSource:
    """Where a mechanism's class is. To find that, none of its code runs."""

    reference: str
    """Its module and its name, as "module:Class"."""
    folder: Path | None
    """The folder from which the module is imported, unless it is installed."""
    files: tuple[Path, ...]
    """The files that its results depend on."""

    @classmethod
    def find(cls, label: str, app_folder: Path) -> "MechanismSource":
        """Look for a mechanism in the current folder, in the app's, and among installed modules."""
        place, _, class_name = label.rpartition(":")
        if not place or not class_name.isidentifier():
            raise ValueError(
                f"There is no mechanism {label!r}. Give {', '.join(BUILT_IN)}, or a class of your "
                "own as module:Class or file.py:Class."
            )
        is_file = place.endswith(".py")
        for start in (Path.cwd(), app_folder):
            folder, module = _module_of(joined(start, place)) if is_file else (start, place)
            files = Code.reached_from([module], folder).files
            if files:
                return cls(f"{module}:{class_name}", folder, tuple(sorted(files)))

        package = place.partition(".")[0]
        installed = find_spec(package) if package and not is_file else None
        if installed is None:
            raise ValueError(
                f"Cannot find {place} for the mechanism {label}. It is not in this folder, not in "
                "the app's, and not installed."
            )
        paths = [Path(installed.origin)] if installed.has_location and installed.origin else []
        for location in installed.submodule_search_locations or ():
            paths += sorted(Path(location).rglob("*.py"))
        return cls(label, None, tuple(paths))


def _module_of(file: Path) -> tuple[Path, str]:
    """Return the folder from which a file is imported, and its name with that of its package."""
    folder = file.parent
    while (folder / "__init__.py").is_file() and folder != folder.parent:
        folder = folder.parent
    return folder, ".".join(file.relative_to(folder).with_suffix("").parts)
