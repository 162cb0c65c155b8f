"""MkDocs hooks, which add to docs/ the pages from elsewhere and the generated reference."""

import inspect
import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import typer
from mkdocs.structure.files import File, Files

import flwr_mvu
from flwr_mvu import cli

ROOT = Path(__file__).parents[1]

_PAGES_FROM_ELSEWHERE = {
    "index.md": "README.md",
    "results.md": "results/README.md",
    "contributing.md": "CONTRIBUTING.md",
    "changelog.md": "CHANGELOG.md",
}
_LOCAL_LINK = re.compile(r"\]\((?!https:|#)([^)#]+)")

_FIRST_EXPORTS = ["MVUMod", "MVUStrategy", "FedAutoStep", "example_level_reply"]
_OTHER_EXPORTS = sorted(set(flwr_mvu.__all__) - set(_FIRST_EXPORTS), key=str.lower)
_COMPARISONS = ["compare.compare_mechanisms", "compare.Comparison"]
EXPORTS = [f"flwr_mvu.{name}" for name in [*_FIRST_EXPORTS, *_OTHER_EXPORTS, *_COMPARISONS]]
FOR_THE_READY_APPS = [
    "flwr_mvu.flower.config.run_settings",
    "flwr_mvu.flower.config.terms_from",
    "flwr_mvu.flower.sgd.array_names",
    "flwr_mvu.flower.sgd.planned_rounds",
    "flwr_mvu.flower.sgd.run_sgd",
    "flwr_mvu.vision.centring.CentredLinear",
    "flwr_mvu.vision.centring.folded",
    "flwr_mvu.vision.centring.mean_direction",
    "flwr_mvu.vision.datasets.load",
    "flwr_mvu.vision.datasets.locate",
    "flwr_mvu.vision.extractors.Backbone",
    "flwr_mvu.vision.features.Examples",
    "flwr_mvu.vision.features.load_examples",
    "flwr_mvu.vision.features.model_in",
    "flwr_mvu.vision.features.simulated_silos",
    "flwr_mvu.vision.features.training_ids",
    "flwr_mvu.vision.linear.accuracy",
    "flwr_mvu.vision.linear.initial_weights",
    "flwr_mvu.vision.linear.per_example_gradients",
    "flwr_mvu.vision.models.accuracy",
    "flwr_mvu.vision.models.model_for",
    "flwr_mvu.vision.recipes.centre_rounds",
    "flwr_mvu.vision.recipes.device_step_size",
    "flwr_mvu.vision.recipes.step_size",
    "flwr_mvu.vision.strokes.stroke_examples",
]
_INTERNAL_MEMBERS = {
    "Mechanism": {
        *("accountant", "average", "body_bytes", "cost", "divisor", "error_of_mean"),
        *("fingerprint", "pipeline", "sample_rate", "saturates"),
    },
    "Backbone": {"cache_key", "load"},
    "Number": {"blocks", "sums", "summary"},
    "Category": {"blocks", "places", "sums", "summary"},
    "Vector": {"blocks", "sums", "summary"},
}
"""By a class's name: what only other packages of the library use of it, and of its subclasses."""


def on_files(files: Files, config: Any) -> Files:
    """Add the pages from elsewhere, the files that pages link to, and the reference."""
    outside = {name: ROOT / source for name, source in _PAGES_FROM_ELSEWHERE.items()}
    for page in [*outside.values(), *ROOT.glob("docs/*.md")]:
        for link in _LOCAL_LINK.findall(page.read_text("utf-8")):
            target = page.parent / link
            name = _name_in_site(target)
            if name.startswith("files/"):
                outside[name] = target
    for name, path in outside.items():
        files.append(File.generated(config, name, abs_src_path=str(path.resolve())))

    reference = {
        "reference/api.md": _api_page("The API", EXPORTS, full_paths=False),
        "reference/apps.md": _api_page("For the ready apps", FOR_THE_READY_APPS, full_paths=True),
        "reference/commands.md": commands_page(),
    }
    for name, text in reference.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Turn links within the repository into links within the site."""
    name = page.file.src_uri
    source = ROOT / _PAGES_FROM_ELSEWHERE.get(name, f"docs/{name}")
    return _LOCAL_LINK.sub(lambda link: f"]({_name_in_site(source.parent / link[1])}", markdown)


def _name_in_site(target: Path) -> str:
    """Return a file's name in the site. Markdown that is no page is served as plain text."""
    path = target.resolve().relative_to(ROOT).as_posix()
    for name, source in _PAGES_FROM_ELSEWHERE.items():
        if path == source:
            return name
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if target.suffix in (".md", ""):
        return f"files/{path}.txt"
    return f"files/{path}"


def public_members(public_class: type) -> list[str]:
    """Return the methods and properties that users may call, with those of our own base classes."""
    own_classes = [each for each in public_class.__mro__ if each.__module__.startswith("flwr_mvu")]
    internal = set()
    for each in own_classes:
        internal |= _INTERNAL_MEMBERS.get(each.__name__, set())

    members = []
    for each in own_classes:
        for name, value in vars(each).items():
            is_public = not name.startswith("_") and name not in internal
            is_code = inspect.isroutine(value) or isinstance(value, property)
            if is_public and is_code and name not in members:
                members.append(name)
    return members


def _api_page(title: str, paths: list[str], *, full_paths: bool) -> str:
    """Return a page on which mkdocstrings shows the docstring of each of these paths."""
    lines = [f"# {title}", "", "| Name | What it does |", "|---|---|"]
    for path in paths:
        summary = pkgutil.resolve_name(path).__doc__.partition("\n")[0]
        lines.append(f"| [`{path.removeprefix('flwr_mvu.')}`](#{path}) | {summary} |")

    for path in paths:
        lines += ["", f"::: {path}", "    options:", f"      show_root_full_path: {full_paths}"]
        public = pkgutil.resolve_name(path)
        if inspect.isclass(public):
            lines.append(f"      members: {public_members(public)}")
    return "\n".join(lines)


def commands() -> Iterator[tuple[str, click.Command]]:
    """Yield every command that does work, with the words that call it."""
    for name, command in typer.main.get_command(cli.app).commands.items():
        if isinstance(command, click.Group):
            for inner_name, inner in command.commands.items():
                yield f"{name} {inner_name}", inner
        else:
            yield name, command


def commands_page() -> str:
    """Return the help of all commands.

    It is read from their definitions, as the printed help drops that of positional arguments.
    """
    lines = ["# Commands"]
    for name, command in commands():
        usage = " ".join(command.collect_usage_pieces(click.Context(command)))
        lines += ["", f"## {name}", "", "```text", f"flwr-mvu {name} {usage}", "```"]
        lines += ["", command.help, "", "| Argument | Meaning |", "|---|---|"]
        for parameter in command.params:
            lines.append(f"| {_spellings(parameter)} | {_meaning(parameter)} |")
    return "\n".join(lines)


def _spellings(parameter: click.Parameter) -> str:
    if isinstance(parameter, click.Argument):
        names = parameter.human_readable_name.strip("[]").split("|")
    else:
        names = [*parameter.opts, *parameter.secondary_opts]
    return ", ".join(f"`{name}`" for name in names)


def _meaning(parameter: Any) -> str:
    """Return a parameter's help, with its default if that is a value worth showing."""
    text = parameter.help.replace("|", r"\|")
    if parameter.required and isinstance(parameter, click.Option):
        return f"{text} Required."
    if parameter.default and parameter.show_default:
        return f"{text} Default: `{parameter.default}`."
    return text
