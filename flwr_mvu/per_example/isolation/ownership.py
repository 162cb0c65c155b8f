"""Telling an app's own code, whose globals are watched, from the libraries that it calls."""

import inspect
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from types import FunctionType

_DATA_LIBRARIES = {"numpy", "scipy", "pandas", "pyarrow", "PIL", "h5py", "fsspec", "jax", "jaxlib"}
_RUNTIME_LIBRARIES = {"flwr", "flwr_mvu", "ray", "rich", "tqdm"}
_HAVE_NAMESPACES = {"types", "argparse"}
"""Apps keep their own state in the namespace objects of these two."""
OPAQUE_PACKAGES = (
    (sys.stdlib_module_names - _HAVE_NAMESPACES) | _DATA_LIBRARIES | _RUNTIME_LIBRARIES
)
"""Packages whose objects are not looked into: they hold data, files, locks and caches."""
_KNOWN_LIBRARIES = OPAQUE_PACKAGES | _HAVE_NAMESPACES | {"torch", "torchvision", "transformers"}


def package_of(module_name: object) -> str:
    """Return the first part of a module's dotted name."""
    return str(module_name).partition(".")[0]


class Ownership:
    """Knows which packages are the app's.

    A package is, if it is on the call stack, has a function among `roots`, or is not installed.
    """

    def __init__(self, roots: Iterable[object]) -> None:
        functions = [root for root in roots if type(root) is FunctionType]
        self._app_packages = {package_of(function.__module__) for function in functions}
        frame = inspect.currentframe()
        while frame is not None:
            self._app_packages.add(package_of(frame.f_globals.get("__name__")))
            frame = frame.f_back

    def is_app_module(self, module_name: object) -> bool:
        """Return whether the module with this name is part of the app."""
        package = package_of(module_name)
        if package in _KNOWN_LIBRARIES:
            return False
        return package in self._app_packages or not _is_installed(package)


def _is_installed(package: str) -> bool:
    """Return whether it lies in a folder that an installer fills, whatever that folder's name."""
    spec = getattr(sys.modules.get(package), "__spec__", None)
    if spec is None:
        return False
    paths = spec.submodule_search_locations or [spec.origin]
    return any(_holds_distributions(Path(path).parent) for path in paths if path)


@cache
def _holds_distributions(folder: Path) -> bool:
    return any(folder.glob("*.dist-info"))
