"""The folders that the wheel carries beside the code, for `demo` and `new`."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def bundled(name: str) -> Path:
    """Return the folder "strategies" or "templates": in the installed package, or in the clone."""
    installed = _PACKAGE / "bundled" / name
    return installed if installed.is_dir() else _PACKAGE.parent / name
