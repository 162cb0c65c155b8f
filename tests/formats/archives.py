"""Folders that earlier releases wrote, by their own code. Never write them again.

They are archives, as git keeps no file modes. Their persons are made up, and their secret keys
have never served for anything else.
"""

import shutil
from pathlib import Path


def unpacked(release, name, folder):
    """Return one of a release's folders, below `folder`."""
    archive = Path(__file__).parent / "releases" / f"{release}.tar.xz"
    shutil.unpack_archive(archive, folder, filter="data")
    return folder / name
