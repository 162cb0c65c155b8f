"""Imports point one way, and docs/auditor.md lists all that a node's guarantee rests on."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

from tests.study.sites import Federation, client

PACKAGE = Path(__file__).parents[1] / "flwr_mvu"
PLUGIN = [
    *("tables", "accounting", "mechanisms", "queries", "arrays", "per_example", "plans"),
    *("protocol", "aggregation", "flower"),
]
LAYERS = [*PLUGIN, "reports", "study", "deploy", "check", "compare", "vision", "cli"]
ENTRY_POINTS = {PACKAGE / "flower/node/study.py", PACKAGE / "flower/server/study.py"}
"""Every study's settings name these two, and approvals cover that text."""
USE_FLOWER = ("flower", "study", "deploy", "check", "compare", "cli")
USE_TORCH = ("per_example", "flower", "check", "compare", "vision", "cli")
FORBIDDEN = {
    layer: [f"flwr_mvu.{later}" for later in LAYERS[place + 1 :]]
    + ([] if layer in USE_FLOWER else ["flwr"])
    + ([] if layer in USE_TORCH else ["torch", "pandas"])
    for place, layer in enumerate(LAYERS)
} | {
    "flower/node": ["flwr_mvu.flower.server", "flwr_mvu.flower.sgd", "flwr_mvu.aggregation"],
    "flower/server": ["flwr_mvu.flower.node"],
    "": ["experiments", "strategies", "templates", "tests", "opacus"],
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def offences(paths, forbidden):
    assert paths
    starts = tuple(f"{name}." for name in forbidden)
    return [(str(p), name) for p in paths for name in imports(p) if f"{name}.".startswith(starts)]


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_a_layer_imports_nothing_above_it(layer):
    paths = set((PACKAGE / layer).rglob("*.py")) - ENTRY_POINTS
    assert not offences(paths, FORBIDDEN[layer])


def test_the_top_level_modules_belong_to_the_plugin():
    assert not offences(list(PACKAGE.glob("*.py")), FORBIDDEN["flower"])


def test_the_mod_and_the_strategy_load_nothing_of_the_study_of_real_nodes_or_of_torch():
    script = "import sys; from flwr_mvu import *; print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    loaded = set(output.decode().split())
    assert {"flwr_mvu.flower.node.mod", "flwr_mvu.flower.server.strategy"} <= loaded
    others = {f"flwr_mvu.{layer}" for layer in LAYERS if layer not in PLUGIN}
    assert not loaded & (others | {"torch", "opacus", "matplotlib", "highspy", "pandas"})


def test_shared_parts_import_none_of_their_users():
    shared = [path for path in (PACKAGE / "flower").glob("*.py") if path.name != "sgd.py"]
    assert not offences(shared, ["flwr_mvu.flower.node", "flwr_mvu.flower.server"])
    mechanisms = [f"flwr_mvu.mechanisms.{p.stem}" for p in (PACKAGE / "mechanisms").glob("*.py")]
    assert not offences(list((PACKAGE / "mechanisms/steps").glob("*.py")), mechanisms)
    assert not offences(list((PACKAGE / "per_example").glob("*.py")), ["torch"])


def test_only_the_adapter_uses_flowers_private_api():
    public = (
        r"flwr\.(app|clientapp|serverapp|server|common)(\.(strategy|exception|client_proxy))?\.\w+"
    )
    users = {
        (path.relative_to(PACKAGE).as_posix(), name)
        for path in PACKAGE.rglob("*.py")
        for name in imports(path)
        if name.startswith("flwr.") and not re.fullmatch(public, name)
    }
    assert {path for path, _ in users} == {"flower/adapter.py", "deploy/adapter.py"}, users


def private_names(path):
    """Return the private names that a file defines, and those that it takes from elsewhere."""
    defined, taken = set(), set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else taken).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            taken.update(alias.name for alias in node.names)
    return [{name for name in names if re.match("_[a-zA-Z]", name)} for names in (defined, taken)]


def test_no_package_uses_a_private_name_of_another():
    roots = [PACKAGE.with_name(name) for name in ("flwr_mvu", "experiments", "strategies")]
    defined, taken = defaultdict(set), defaultdict(set)
    for path in (path for root in roots for path in root.rglob("*.py")):
        own, used = private_names(path)
        defined[path.parent] |= own
        taken[path.parent] |= used
    ours = set().union(*defined.values())
    assert not {(folder, n) for folder in taken for n in (taken[folder] - defined[folder]) & ours}


def test_every_package_is_a_layer_and_is_in_the_architecture():
    page = (PACKAGE.parent / "docs/architecture.md").read_text("utf-8")
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    assert re.findall(r"(?m)^\| `(\w+)/`", page) == LAYERS


def listed():
    """Return the files under each heading of the auditor's page."""
    sections = (PACKAGE.parent / "docs/auditor.md").read_text("utf-8").split("\n## ")[1:]
    found = {}
    for heading, _, text in (each.partition("\n") for each in sections):
        patterns = re.findall(r"`([\w/*]+\.py)`", text)
        assert all(list(PACKAGE.glob(each)) for each in patterns), patterns
        found[heading] = {path for each in patterns for path in PACKAGE.glob(each)}
    return found


def reached_from(paths):
    waiting, found = list(paths), set()
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            for parts in (name.split(".") for name in imports(path)):
                places = (parts, parts[:-1], [*parts[:-1], "__init__"] * (len(parts) > 3))
                files = (PACKAGE.parent.joinpath(*each) for each in places if each)
                waiting += [f for each in files if (f := each.with_suffix(".py")).is_file()][:1]
    return found


def has_code(path):
    return path.name != "__init__.py"


def test_the_auditors_page_has_every_file_that_a_node_can_reach_and_no_other():
    reached = reached_from([*PACKAGE.glob("flower/node/*.py"), PACKAGE / "deploy/node/service.py"])
    on_the_page = set().union(*listed().values())
    assert set(filter(has_code, on_the_page)) == set(filter(has_code, reached))


@pytest.mark.parametrize("secure", [False, True])
def test_a_studys_node_runs_only_the_files_that_the_page_gives_for_it(secure, tmp_path):
    sites, ran = Federation(tmp_path, persons=50, mvu_rounds=1, mvu_secure_sum=secure), set()

    def watched(*call):
        sys.setprofile(lambda frame, *_: ran.add(frame.f_code.co_filename))
        try:
            return client(*call)
        finally:
            sys.setprofile(None)

    (sites.pin_keys() if secure else sites).run(watched)
    wanted = ["Every run", "A study", "Not relied on", *["A secure sum"] * secure]
    own = {path for path in map(Path, ran) if path.is_relative_to(PACKAGE) and has_code(path)}
    assert PACKAGE / "flower/node/release.py" in own
    assert not own - set().union(*map(listed().get, wanted))
