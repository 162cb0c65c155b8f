"""Telling an app's own code, whose globals are watched, from the libraries that it calls."""

import inspect
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from types import FunctionType

SEALED = sys.stdlib_module_names - {"types", "argparse"} | {
    *("numpy", "scipy", "pandas", "pyarrow", "PIL", "h5py", "fsspec", "jax", "jaxlib"),
    *("flwr", "flwr_mvu", "ray", "rich", "tqdm"),
}
"""Packages whose objects are not opened: they hold data, files, locks and caches."""
_NEVER_APPS = {*SEALED, *sys.stdlib_module_names, "torch", "torchvision", "transformers"}


def package_of(module_name: object) -> str:
    return str(module_name).partition(".")[0]


class Ownership:
    """A package is the app's if it has called us or given us a function, or is not installed."""

    def __init__(self, roots: Iterable[object]) -> None:
        self._own = {package_of(each.__module__) for each in roots if type(each) is FunctionType}
        frame = inspect.currentframe()
        while frame := frame and frame.f_back:
            self._own.add(package_of(frame.f_globals.get("__name__")))

    def is_apps(self, module_name: object) -> bool:
        package = package_of(module_name)
        return package not in _NEVER_APPS and (package in self._own or not _is_installed(package))


def _is_installed(package: str) -> bool:
    """Tell whether it lies in a folder that an installer fills, whatever that folder's name."""
    spec = getattr(sys.modules.get(package), "__spec__", None)
    places = spec and (spec.submodule_search_locations or [spec.origin])
    return any(_holds_distributions(Path(place).parent) for place in places or () if place)


@cache
def _holds_distributions(folder: Path) -> bool:
    return any(folder.glob("*.dist-info"))
