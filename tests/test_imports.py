"""Imports point one way, so that each layer can be read without those above it."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "flwr_mvu"
ABOVE_MECHANISMS = ["flwr", "flwr_mvu.flower", "flwr_mvu.vision", "flwr_mvu.cli"]
FORBIDDEN = {
    "tables": [
        *ABOVE_MECHANISMS,
        "flwr_mvu.sums",
        "flwr_mvu.mechanisms",
        "flwr_mvu.accounting",
    ],
    "accounting": [*ABOVE_MECHANISMS, "flwr_mvu.sums", "flwr_mvu.mechanisms"],
    "mechanisms": [*ABOVE_MECHANISMS, "flwr_mvu.sums", "torch"],
    "sums": [*ABOVE_MECHANISMS, "flwr_mvu.mechanisms"],
    "analysis": [*ABOVE_MECHANISMS, "flwr_mvu.sums", "flwr_mvu.mechanisms", "torch", "pandas"],
    "masking": [*ABOVE_MECHANISMS, "flwr_mvu.sums"],
    "study": [*ABOVE_MECHANISMS, "flwr_mvu.mechanisms", "torch", "pandas"],
    "reports": [*ABOVE_MECHANISMS, "flwr_mvu.analyses"],
    "vision": ["flwr", "flwr_mvu.flower"],
    "flower": ["flwr_mvu.vision", "flwr_mvu.cli"],
    "flower/node": ["flwr_mvu.flower.server", "flwr_mvu.flower.sgd"],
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
    assert not offences(list((PACKAGE / layer).rglob("*.py")), FORBIDDEN[layer])


def test_shared_parts_import_none_of_their_users():
    shared = [path for path in (PACKAGE / "flower").glob("*.py") if path.name != "sgd.py"]
    assert not offences(shared, ["flwr_mvu.flower.node", "flwr_mvu.flower.server"])
    mechanisms = [f"flwr_mvu.mechanisms.{p.stem}" for p in (PACKAGE / "mechanisms").glob("*.py")]
    assert not offences(list((PACKAGE / "mechanisms/steps").glob("*.py")), mechanisms)
    assert not offences(list((PACKAGE / "sums").glob("*.py")), ["torch"])


def private_names(path):
    """Return the private names that a file defines, and those that it takes from elsewhere."""
    defined, taken = set(), set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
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
