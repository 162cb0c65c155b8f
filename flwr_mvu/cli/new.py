"""`flwr-mvu new`."""

import json
import keyword
import re
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.new_study import write_study

_LONGEST_NAME = 28


def new(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder.")],
    devices: Annotated[
        bool, typer.Option("--devices/--silos", help="Protect each client, or each example.")
    ] = False,
    torch: Annotated[bool, typer.Option(help="Write the model in torch, or in NumPy.")] = True,
    study: Annotated[
        bool, typer.Option("--study", help="Write a study of CSV files, which has no code.")
    ] = False,
) -> None:
    """Write a small private Flower app that runs with `flwr run`."""
    if folder.exists() and (not folder.is_dir() or any(p.name != ".git" for p in folder.iterdir())):
        raise ValueError(f"{folder} exists and is not an empty folder. Choose another name.")
    templates, package = bundled("templates"), _package_name(folder.resolve().name)
    place = shlex.quote(str(folder.absolute()))
    if study:
        if devices:
            raise ValueError("A study protects each person at a site. Leave --devices out.")
        write_study(folder.absolute(), package.replace("_", "-"))
        print(f"Wrote a study, with made-up files in {folder / 'sites'}.")
        print(f"Declare your own columns in {folder / 'pyproject.toml'}. To run it:")
        print(f"  flwr-mvu run {place}")
        return _name_missing_extras(torch=False)
    unit, framework = "devices" if devices else "silos", "torch" if torch else "numpy"
    code = {
        "__init__.py": "common/__init__.py",
        "data.py": "common/data.py",
        "server_app.py": "common/server_app.py",
        "model.py": f"{framework}_model/model.py",
        "client_app.py": "devices/client_app.py" if devices else f"{framework}_model/client_app.py",
    }
    names = {"package": package, "name": package.replace("_", "-")}
    names["config"] = (templates / f"{unit}.toml").read_text("utf-8").rstrip()
    names["output"] = json.dumps(str(folder.absolute() / "model.npz"), ensure_ascii=False)
    (folder / package).mkdir(parents=True)
    for name, source in code.items():
        (folder / package / name).write_bytes((templates / source).read_bytes())
    for name in ("pyproject.toml", "README.md"):
        text = Template((templates / f"{name}.in").read_text("utf-8")).substitute(names)
        (folder / name).write_text(text, "utf-8")
    print(f"Wrote an app for {unit}. Put your data into {folder / package / 'data.py'}. To train:")
    print(f"  flwr run {place} --stream")
    _name_missing_extras(torch)


def _name_missing_extras(torch: bool) -> None:
    needed = {"simulation": "ray"} | ({"torch": "torch"} if torch else {})
    if extras := ",".join(extra for extra, module in needed.items() if not find_spec(module)):
        print(f'First install flwr-mvu again with [{extras}], as in pip install ".[{extras}]".')


def _package_name(folder: str) -> str:
    """Return a name that Flower accepts and that hides no other module."""
    name = "_".join(re.findall("[a-z0-9]+", folder.lower()))[:_LONGEST_NAME].strip("_")
    if not name[:1].isalpha() or keyword.iskeyword(name) or _is_taken(name):
        return f"app_{name}".strip("_")
    return name


def _is_taken(name: str) -> bool:
    spec = find_spec(name)  # A folder of that name, as a namespace, has no origin.
    return name in {*sys.stdlib_module_names, "torch", "ray"} or bool(spec and spec.origin)
