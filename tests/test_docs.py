"""The manual agrees with the code: its links, its names, and the docstrings of its reference."""

import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

from flwr_mvu.plans.limits import NodeLimits
from flwr_mvu.plans.settings import RunConfig

ROOT = Path(__file__).parents[1]
SITE = runpy.run_path(str(ROOT / "docs/site.py"))
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), ROOT / "results/README.md"]
PUBLIC = [*SITE["EXPORTS"], *SITE["FOR_THE_READY_APPS"]]
APP_FOLDERS = ("strategies", "templates", "examples")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def headings(page):
    prose = re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))
    return re.findall(r"(?m)^#+ (.*)", prose)


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def source_files(*folders):
    for folder in folders:
        for path in (ROOT / folder).rglob("*"):
            if path.suffix in (".py", ".toml", ".in", ".html"):
                yield path


@each_page
def test_every_link_has_its_target(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert anchor in map(anchor_of, headings(target)), f"{path}#{anchor}"


@each_page
def test_every_source_file_that_a_page_names_exists(page):
    for name in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text("utf-8")):
        assert (ROOT / name).exists() or (ROOT / "flwr_mvu" / name).exists(), name


@each_page
def test_every_command_that_a_page_shows_exists_with_its_options(page):
    options = {}
    for name, command in SITE["commands"]():
        spellings = [[*each.opts, *each.secondary_opts] for each in command.params]
        options[name] = {"--help"}.union(*spellings)
    text = page.read_text("utf-8")
    code = re.findall(r"(?s)```sh\n(.*?)```", text) + re.findall(r"`(flwr-mvu [^`]*)`", text)
    for line in re.findall(r"(?m)^flwr-mvu ([a-z].*)", "\n".join(code)):
        if line in ("node", "federation"):
            continue
        words = line.split()
        name = " ".join(words[:2]) if words[0] in ("node", "federation") else words[0]
        assert {word for word in words if word.startswith("--")} <= options[name], line


def citations(text):
    """Yield each page that a source file cites, with the headings that it quotes beside it."""
    text = " ".join(text.replace("#", " ").split())
    quoted = r"""(?:"([A-Z][^"]*)"|'([A-Z][^'"]*)')"""
    for found in re.finditer(r"(?:docs|results)/[\w-]+\.md", text):
        before, after = text[: found.start()], text[found.end() :]
        leading = re.search(
            rf"(?:{quoted} and (?:the end of )?)?{quoted} (?:in|of) $", before[-150:]
        )
        trailing = re.match(rf", {quoted}[,.]", after)
        matches = [match for match in (leading, trailing) if match]
        yield found[0], [heading for match in matches for heading in match.groups() if heading]


def test_every_page_and_heading_that_the_source_cites_exists():
    cited = set()
    for path in source_files("flwr_mvu", "experiments", *APP_FOLDERS):
        for page, quoted in citations(path.read_text("utf-8")):
            assert (ROOT / page).exists(), f"{path} cites {page}"
            assert set(quoted) <= set(headings(ROOT / page)), f"{path} cites {quoted} in {page}"
            cited.update(quoted)
    assert {"Rare classes", "The node's filter", "The step size and the clip norm"} <= cited


@pytest.mark.parametrize(
    ("title", "keys"), [("Run config", RunConfig), ("Node config", NodeLimits)]
)
def test_the_configuration_page_has_every_key_and_no_other(title, keys):
    page = (ROOT / "docs/configuration.md").read_text("utf-8")
    section = page.split(f"\n## {title}\n")[1].split("\n## ")[0]
    first_cells = " ".join(re.findall(r"(?m)^\|([^|]*)", section))
    known = {field.alias for field in keys.model_fields.values()}
    assert set(re.findall(r"mvu-[\w-]+", first_cells)) == known


def undocumented_arguments(call, docstring):
    """Return the arguments that have no entry in the docstring, and are not named in backticks."""
    named = set(re.findall(r"`(\w+)`", docstring))
    for entry in re.findall(r"(?m)^([\w*, ]+?)(?: : .*)?\n    \S", docstring):
        named.update(re.findall(r"\w+", entry))
    return set(inspect.signature(call).parameters) - named - {"self"}


@pytest.mark.parametrize("path", PUBLIC)
def test_a_public_call_and_its_methods_document_every_argument(path):
    public = pkgutil.resolve_name(path)
    calls = {path: public}
    if inspect.isclass(public):
        for name in SITE["public_members"](public):
            calls[name] = getattr(public, name)

    lacking = {}
    for name, call in calls.items():
        docstring = inspect.cleandoc(call.__doc__ or "")
        if not docstring:
            lacking[name] = "a docstring"
        elif callable(call) and undocumented_arguments(call, docstring):
            lacking[name] = undocumented_arguments(call, docstring)
    assert not lacking


@pytest.mark.parametrize("path", PUBLIC)
def test_a_public_call_has_an_example(path):
    assert "Examples\n--------\n" in inspect.getdoc(pkgutil.resolve_name(path))
    assert ">>> " in pkgutil.resolve_name(path).__doc__


def test_the_reference_has_all_that_the_apps_take_from_the_library():
    used = set()
    for path in source_files(*APP_FOLDERS):
        text = path.read_text("utf-8")
        for module, names in re.findall(r"from (flwr_mvu[\w.]*) import (\([^)]*\)|.*)", text):
            for name in re.findall(r"\w+", names):
                if inspect.ismodule(pkgutil.resolve_name(f"{module}.{name}")):
                    members = re.findall(rf"(?<![\w.]){name}\.(\w+)\(", text)
                    used.update(f"{module}.{name}.{member}" for member in members)
                else:
                    used.add(f"{module}.{name}")
    assert "flwr_mvu.vision.recipes.step_size" in used
    assert used <= set(PUBLIC)


def test_the_reference_explains_positional_arguments():
    assert "| `FOLDER` | A new or empty folder. |" in SITE["commands_page"]()
