"""An app as it travels: a bundle and a run config. Only `load` runs any of it."""

import hashlib
import importlib
import io
import json
import re
import sys
import tomllib
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from pathlib import Path, PurePosixPath
from typing import Any

from flwr_mvu.deploy import adapter
from flwr_mvu.deploy.adapter import Config
from flwr_mvu.study.reader.source import flattened

STUDY = "flwr_mvu.flower.node.study:app"
MAX_BUNDLE_BYTES, MAX_UNPACKED_BYTES, MAX_CONFIG_BYTES = 10 * 2**20, 2**27, 2**20
_PROJECT = "pyproject.toml"
_PLACES_IN_A_STUDY = (
    r"project\.(name|version|description|readme|license|requires-python|authors|maintainers|keywords"
    r"|classifiers|urls|scripts|entry-points|dynamic|(optional-)?dependencies)\b|tool\.flwr\.federations"
    r"|tool\.flwr\.app\.(config\.|components\.\w+app$|publisher$|display-name$|color$|fab-|flwr-)"
)


def parse_config(option: str, text: str) -> Config:
    """Read `key=value ...` or a TOML file as Flower does, but refuse what it would drop."""
    if not text.endswith(".toml"):
        pair = r"""[^\s=]+=('[^']*'|"[^"]*"|\S+)"""
        if dropped := re.sub(pair, "", text).split():
            raise ValueError(
                f"Flower would drop {' '.join(dropped)!r} from {option} without a word. Write "
                "key=value, with no spaces around the equals sign and with text in quotes."
            )
    try:
        return adapter.parse_pairs(text)
    except Exception as error:
        raise ValueError(
            f"Flower cannot read {option}: {error.__cause__ or error}. Give key=value pairs with "
            "text in quotes, or a TOML file in UTF-8 without a byte-order mark."
        ) from error


def parse_overrides(given: Sequence[str] | None) -> Config:
    return {key: value for text in given or () for key, value in parse_config("-c", text).items()}


def load(reference: str, folder: Path | None) -> Any:
    """Import "module:name", first from an app's `folder`. This runs its code."""
    if folder:
        sys.path.insert(0, str(folder))
    module, _, name = reference.partition(":")
    return reduce(getattr, name.split("."), importlib.import_module(module))


def project_in(folder: Path) -> Path:
    if not (folder / _PROJECT).is_file():
        raise ValueError(f"{folder} holds no {_PROJECT}. Give the folder of a Flower app.")
    return folder / _PROJECT


def run_config(project: Config, overrides: Config) -> Config:
    """Return an app's settings with these overrides."""
    config = adapter.flat_config(project["tool"]["flwr"]["app"].get("config", {}))
    if project["tool"]["flwr"]["app"].get("components", {}).get("clientapp") == STUDY:
        _check_for_strays(project)
    if unknown := overrides.keys() - config.keys():
        raise ValueError(f"Key {min(unknown)!r} is not in the app's [tool.flwr.app.config].")
    return config | overrides


def _check_for_strays(project: Config) -> None:
    """Flower passes over a study's line that stands under another table."""
    for name, value in flattened(project).items():
        is_ours = re.match(r"(project|tool\.flwr|columns|missing|combine|analyses)\.|[^.]*$", name)
        if is_ours and not re.match(_PLACES_IN_A_STUDY, name):
            raise ValueError(
                f"{name.rpartition('.')[2]} = {value!r:.60} stands outside the study's settings, "
                f"as {name}. Move it under [tool.flwr.app.config], or a column under "
                "[tool.flwr.app.config.columns]."
            )


@dataclass(frozen=True)
class Bundle:
    """What an approval covers."""

    content: bytes
    overrides: Config
    name: str
    client_app: str
    config: Config

    @classmethod
    def build(cls, folder: Path, overrides: Config) -> "Bundle":
        project = project_in(folder)
        try:
            return cls.read(adapter.build_bundle(folder), overrides)
        except Exception as error:
            raise ValueError(f"Flower would refuse {project} with this config: {error}") from error

    @classmethod
    def read(cls, content: bytes, overrides: Config) -> "Bundle":
        """Raise `ValueError` for anything but an app of a ServerApp and a ClientApp."""
        try:
            with _opened(content) as archive:
                if archive.getinfo(_PROJECT).file_size + len(repr(overrides)) > MAX_CONFIG_BYTES:
                    raise ValueError(f"its settings have more than {MAX_CONFIG_BYTES:,} bytes")
                project = tomllib.loads(_read(archive, _PROJECT).decode())
            app, about = project["tool"]["flwr"]["app"], project["project"]
            if "agentapp" in app["components"]:
                raise ValueError("it holds an AgentApp")
            name = f"{app['publisher']}/{about['name']} {about['version']}"[:200]
            client_app, config = str(app["components"]["clientapp"]), run_config(project, overrides)
            json.dumps(config)
        except Exception as error:  # The bytes are the server's, and each parser has its own.
            raise ValueError(f"The bundle cannot be used: {error!s:.200}") from error
        return cls(content, overrides, name, client_app, config)

    @cached_property
    def id(self) -> str:
        """The SHA-256 of the bundle's SHA-256 and the whole run config."""
        config = json.dumps(self.config, sort_keys=True).encode()
        return hashlib.sha256(hashlib.sha256(self.content).digest() + config).hexdigest()

    @property
    def is_study(self) -> bool:
        return self.client_app == STUDY

    def files(self) -> dict[str, bytes]:
        try:
            with _opened(self.content) as archive:
                names = [n for n in archive.namelist() if not n.startswith(".info/")]
                return {name: _read(archive, name) for name in names}
        except Exception as error:
            raise ValueError(f"The bundle cannot be unpacked: {error!s:.200}") from error

    def unpack(self, folder: Path) -> None:
        for name, data in self.files().items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with (folder / name).open("xb") as file:  # Some disks take two names for one.
                file.write(data)


def _opened(content: bytes) -> zipfile.ZipFile:
    if len(content) > MAX_BUNDLE_BYTES:
        raise ValueError(f"it has more than {MAX_BUNDLE_BYTES:,} bytes")
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(each.file_size for each in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES:,} bytes")
    if any(each.compress_type > zipfile.ZIP_DEFLATED for each in archive.infolist()):
        raise ValueError("it is not compressed as Flower's are")
    if len(set(names := archive.namelist())) < len(names):
        raise ValueError("it has two files of one name")
    for name in names:
        path = PurePosixPath(name)
        is_plain = name == str(path) and name.isprintable() and not {*name} & {*":\\"}
        if not is_plain or path.is_absolute() or ".." in path.parts:
            raise ValueError(f"the name {name!r} is not a plain path")
        # Python would prefer compiled code, which nobody can read, to the source beside it.
        if path.suffix.lower() in (".pyc", ".pyd", ".so"):
            raise ValueError(f"{name} is compiled code")
    return archive


def _read(archive: zipfile.ZipFile, name: str) -> bytes:
    """Unpack no more than the stated size."""
    with archive.open(name) as file:
        return file.read(archive.getinfo(name).file_size)
