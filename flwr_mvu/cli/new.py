"""`flwr-mvu new`: an app from the files in templates/. `new_study` writes a study."""

import keyword
import re
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import Annotated

import tomli_w
import typer

from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.new_study import write_study

_LONGEST_NAME = 28
_MODULE_OF_EXTRA = {"simulation": "ray", "torch": "torch"}


def new(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder.")],
    devices: Annotated[
        bool,
        typer.Option(
            "--devices/--silos",
            help="Protect each of 3,000 simulated devices as a whole, with a pure epsilon, or each "
            "example of a few silos.",
        ),
    ] = False,
    torch: Annotated[
        bool, typer.Option(help="Write the model in torch, which needs that extra, or in NumPy.")
    ] = True,
    study: Annotated[
        bool,
        typer.Option(
            "--study",
            help="Write a study of the sites' tables: a pyproject.toml with columns and analyses "
            "to edit, and three made-up files to try it on. It has no code.",
        ),
    ] = False,
) -> None:
    """Write a small private Flower app, or a study, into a new or empty folder.

    It has made-up data, and runs with the command that is printed, given the simulation extra.

    Its settings hold whole paths, so change those if you move the folder.
    """
    if not _is_free(folder):
        raise ValueError(f"{folder} exists and is not an empty folder. Choose another name.")
    if study and devices:
        raise ValueError("A study protects each person at a site. Leave --devices out.")
    package = _package_name(folder.resolve().name)
    quoted_folder = shlex.quote(str(folder.absolute()))
    if study:
        write_study(folder.absolute(), _project_name(package))
        print(f"Wrote a study, with made-up files in {folder / 'sites'}.")
        print(f"Declare your own columns in {folder / 'pyproject.toml'}. To run it:")
        print(f"  flwr-mvu run {quoted_folder}")
        _print_missing_extras(["simulation"])
        return
    nodes = "devices" if devices else "silos"
    _write_code(folder / package, nodes, framework="torch" if torch else "numpy")
    _write_project_files(folder, package, nodes)
    print(f"Wrote an app for {nodes}. Put your data into {folder / package / 'data.py'}. To train:")
    print(f"  flwr run {quoted_folder} --stream")
    _print_missing_extras(["simulation", "torch"] if torch else ["simulation"])


def _is_free(folder: Path) -> bool:
    """Return whether `folder` is absent, or holds no more than a git repository."""
    if not folder.exists():
        return True
    return folder.is_dir() and all(path.name == ".git" for path in folder.iterdir())


def _write_code(package_folder: Path, nodes: str, framework: str) -> None:
    model_folder = f"{framework}_model"
    template_folders = {
        "__init__.py": "common",
        "data.py": "common",
        "server_app.py": "common",
        "model.py": model_folder,
        "client_app.py": model_folder,
    }
    if nodes == "devices":
        template_folders |= dict.fromkeys(["data.py", "client_app.py", "server_app.py"], "devices")
    package_folder.mkdir(parents=True)
    for name, template_folder in template_folders.items():
        template = bundled("templates") / template_folder / name
        (package_folder / name).write_bytes(template.read_bytes())


def _write_project_files(folder: Path, package: str, nodes: str) -> None:
    """Fill in the templates of pyproject.toml and README.md, so that their comments stay."""
    templates = bundled("templates")
    output = str(folder.absolute() / "model.npz")
    fields = {
        "package": package,
        "name": _project_name(package),
        "output_setting": tomli_w.dumps({"output": output}).rstrip(),
        "config": (templates / f"{nodes}.toml").read_text("utf-8").rstrip(),
    }
    for name in ("pyproject.toml", "README.md"):
        template = Template((templates / f"{name}.in").read_text("utf-8"))
        (folder / name).write_text(template.substitute(fields), "utf-8")


def _print_missing_extras(extras: list[str]) -> None:
    missing = ",".join(extra for extra in extras if not find_spec(_MODULE_OF_EXTRA[extra]))
    if missing:
        print(f'First install flwr-mvu again with [{missing}], as in pip install ".[{missing}]".')


def _project_name(package: str) -> str:
    return package.replace("_", "-")


def _package_name(folder_name: str) -> str:
    """Return a name that Flower accepts and that hides no other module."""
    words = re.findall("[a-z0-9]+", folder_name.lower())
    name = "_".join(words)[:_LONGEST_NAME].strip("_")
    starts_with_a_letter = name[:1].isalpha()
    if starts_with_a_letter and not keyword.iskeyword(name) and not _is_taken(name):
        return name
    return f"app_{name}".strip("_")


def _is_taken(name: str) -> bool:
    """Return whether a module has this name, or will once the extras are installed."""
    if name in sys.stdlib_module_names or name in _MODULE_OF_EXTRA.values():
        return True
    spec = find_spec(name)  # A mere folder of that name is a namespace, which has no origin.
    return bool(spec and spec.origin)
