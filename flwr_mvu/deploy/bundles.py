"""An app as it travels from the coordinator to a node: a bundle of files, and a run config.

A bundle comes from a party that the node does not trust, so it is bounded and checked before it is
read. Only `load_component` runs any of it.
"""

import codecs
import hashlib
import importlib
import io
import json
import re
import sys
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from pathlib import Path, PurePosixPath
from typing import Any

from flwr_mvu.deploy import adapter
from flwr_mvu.deploy.adapter import Config
from flwr_mvu.deploy.study import STUDY_CLIENT_APP, refuse_stray_settings
from flwr_mvu.files import read_text
from flwr_mvu.toml_text import BACKSLASH_CURE, parse_toml

MAX_BUNDLE_BYTES = 10 * 2**20
MAX_UNPACKED_BYTES = 2**27
MAX_CONFIG_BYTES = 2**20
MAX_FILES = 10_000
COORDINATORS_KEYS = ("num-nodes", "min-nodes", "timeout", "output", "mvu-checkpoint")
"""The settings that say how many sites the server awaits, for how long, and where it writes."""
SHORT_ID_DIGITS = 12
"""So many of an id's digits are shown to people, and suffice to name an app."""

_PROJECT = "pyproject.toml"
_FLOWERS_OWN_FOLDER = ".info/"
_LONGEST_NAME = 200
_COMPILED_SUFFIXES = (".pyc", ".pyd", ".so")
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_KEY_AND_VALUE = re.compile(r"""[^\s=]+=('[^']*'|"[^"]*"|\S+)""")


def parse_config(option: str, text: str) -> Config:
    """Read `key=value ...` or a TOML file as Flower does, but refuse what it would drop.

    `option` is the command's option that gave the text, for an error to name.
    """
    if text.endswith(".toml"):
        try:
            return adapter.flat_config(parse_toml(read_text(text, max_bytes=MAX_CONFIG_BYTES)))
        except (OSError, ValueError) as error:
            raise ValueError(f"Cannot read {text}, which {option} names: {error}") from None

    dropped = _KEY_AND_VALUE.sub("", text).split()
    if dropped:
        raise ValueError(
            f"Flower would drop {' '.join(dropped)!r} from {option} without a word. Write "
            "key=value, with no spaces around the equals sign and with text in quotes."
        )
    try:
        return adapter.parse_pairs(text)
    except Exception as error:
        cure = BACKSLASH_CURE if "\\" in text else "Give key=value pairs with text in quotes."
        cause = error.__cause__ or error
        raise ValueError(f"Flower cannot read {option}: {cause}. {cure}") from error


def parse_overrides(given: Sequence[str] | None) -> Config:
    """Return the settings of all of a command's `-c` options. A later one wins."""
    overrides: Config = {}
    for text in given or ():
        overrides |= parse_config("-c", text)
    return overrides


def load_component(reference: str, folder: Path | None) -> Any:
    """Import "module:name", first from an app's `folder`. This runs the app's code."""
    if folder:
        sys.path.insert(0, str(folder))
    module, _, name = reference.partition(":")
    return attrgetter(name)(importlib.import_module(module))


def project_in(folder: Path) -> Path:
    """Return the path of an app's pyproject.toml, or raise if it has none that Flower can parse."""
    path = folder / _PROJECT
    if not path.is_file():
        raise ValueError(f"{folder} holds no {_PROJECT}. Give the folder of a Flower app.")
    if path.stat().st_size > MAX_CONFIG_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_CONFIG_BYTES:,} bytes.")
    data = path.read_bytes()
    cure = "Flower reads only UTF-8 without a byte-order mark (BOM), so save it as that."
    if data.startswith(_BYTE_ORDER_MARKS):
        raise ValueError(f"{path} begins with a byte-order mark. {cure}")
    try:
        parse_toml(data.decode())
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not in UTF-8. {cure}") from None
    except ValueError as error:
        raise ValueError(f"Flower would refuse {path}: {error}") from None
    return path


def run_config(project: Config, overrides: Config) -> Config:
    """Return the run config of a parsed pyproject.toml, with these overrides."""
    app = project["tool"]["flwr"]["app"]
    config = adapter.flat_config(app.get("config", {}))
    if app.get("components", {}).get("clientapp") == STUDY_CLIENT_APP:
        refuse_stray_settings(project)
    unknown = overrides.keys() - config.keys()
    if unknown:
        raise ValueError(f"Key {min(unknown)!r} is not in the app's [tool.flwr.app.config].")
    return config | overrides


@dataclass(frozen=True)
class Bundle:
    """An app's files with one run config, which is what an approval covers."""

    content: bytes
    """The archive, as Flower builds it."""
    overrides: Config
    name: str
    """The publisher, name and version that the app gives itself."""
    client_app: str
    """The reference to its ClientApp, as "module:name"."""
    config: Config
    """The whole run config, with the overrides."""

    @classmethod
    def build(cls, folder: Path, overrides: Config) -> "Bundle":
        """Return the app in a folder as `flwr run` would submit it."""
        project = project_in(folder)
        try:
            return cls.read(adapter.build_bundle(folder), overrides)
        except Exception as error:
            raise ValueError(f"Flower would refuse {project} with this config: {error}") from error

    @classmethod
    def read(cls, content: bytes, overrides: Config) -> "Bundle":
        """Return the app in an archive.

        Raises
        ------
        ValueError
            For anything but an app of a ServerApp and a ClientApp, within the limits on size.
        """
        try:
            project = _project_of(content, overrides)
            app = project["tool"]["flwr"]["app"]
            if "agentapp" in app["components"]:
                raise ValueError("it holds an AgentApp")
            about = project["project"]
            name = f"{app['publisher']}/{about['name']} {about['version']}"[:_LONGEST_NAME]
            client_app = str(app["components"]["clientapp"])
            config = run_config(project, overrides)
            json.dumps(config)  # The id and the node's records need that.
        except Exception as error:  # The bytes are the server's, and each parser has its own.
            raise ValueError(f"The bundle cannot be used: {error!s:.200}") from error
        return cls(content, overrides, name, client_app, config)

    @cached_property
    def id(self) -> str:
        """The SHA-256 of the archive's SHA-256 and the whole run config."""
        content_digest = hashlib.sha256(self.content).digest()
        config = json.dumps(self.config, sort_keys=True).encode()
        return hashlib.sha256(content_digest + config).hexdigest()

    @cached_property
    def terms(self) -> str:
        """A hash of all that the id covers, but for the values of `COORDINATORS_KEYS`."""
        project = _project_of(self.content, self.overrides)
        app = project["tool"]["flwr"]["app"]
        defaults = adapter.flat_config(app.pop("config", {}))
        settings = [
            [(key, value) for key, value in config.items() if key not in COORDINATORS_KEYS]
            for config in (defaults, self.config)
        ]
        files = {
            name: hashlib.sha256(data).hexdigest()
            for name, data in self.files().items()
            if name != _PROJECT
        }
        return hashlib.sha256(repr((project, settings, files)).encode()).hexdigest()

    @property
    def short_id(self) -> str:
        return self.id[:SHORT_ID_DIGITS]

    @property
    def is_study(self) -> bool:
        return self.client_app == STUDY_CLIENT_APP

    def files(self) -> dict[str, bytes]:
        """Return the content of each of the app's files, by its path in the app."""
        try:
            with _open_checked(self.content) as archive:
                return {
                    name: _read_member(archive, name)
                    for name in archive.namelist()
                    if not name.startswith(_FLOWERS_OWN_FOLDER)
                }
        except Exception as error:
            raise ValueError(f"The bundle cannot be unpacked: {error!s:.200}") from error

    def unpack(self, folder: Path) -> None:
        """Write the app's files into a folder that holds none of them yet."""
        for name, data in self.files().items():
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:  # Some disks take two names for one.
                file.write(data)


def _project_of(content: bytes, overrides: Config) -> Config:
    """Return the parsed pyproject.toml of an archive."""
    with _open_checked(content) as archive:
        size = archive.getinfo(_PROJECT).file_size + len(repr(overrides))
        if size > MAX_CONFIG_BYTES:
            raise ValueError(f"its settings have more than {MAX_CONFIG_BYTES:,} bytes")
        return parse_toml(_read_member(archive, _PROJECT).decode())


def _open_checked(content: bytes) -> zipfile.ZipFile:
    """Open an archive, unless it is too large or could mislead whoever reviews it."""
    if len(content) > MAX_BUNDLE_BYTES:
        raise ValueError(f"it has more than {MAX_BUNDLE_BYTES:,} bytes")
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.infolist()
    if len(members) > MAX_FILES:
        raise ValueError(f"it has more than {MAX_FILES:,} files")
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes")
    if any(member.compress_type > zipfile.ZIP_DEFLATED for member in members):
        raise ValueError("it is not compressed as Flower's are")

    names = archive.namelist()
    if len(set(names)) < len(names):
        raise ValueError("it has two files of one name")
    for name in names:
        _check_member_name(name)
    return archive


def _check_member_name(name: str) -> None:
    path = PurePosixPath(name)
    is_spelled_plainly = name == str(path) and name.isprintable()
    is_special_on_windows = ":" in name or "\\" in name
    leaves_the_folder = path.is_absolute() or ".." in path.parts
    if not is_spelled_plainly or is_special_on_windows or leaves_the_folder:
        raise ValueError(f"the name {name!r} is not a plain path")
    # Python would prefer compiled code, which nobody can read, to the source beside it.
    if path.suffix.lower() in _COMPILED_SUFFIXES:
        raise ValueError(f"{name} is compiled code")


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Return a file of the archive, and unpack no more than its stated size."""
    with archive.open(name) as file:
        return file.read(archive.getinfo(name).file_size)
