"""Imports point one way, so that each layer can be read without those above it."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "flwr_mvu"
ABOVE_MECHANISMS = ["flwr", "flwr_mvu.flower", "flwr_mvu.vision", "flwr_mvu.cli"]
FORBIDDEN = {
    "tables": [
        *ABOVE_MECHANISMS,
        "flwr_mvu.gradients",
        "flwr_mvu.mechanisms",
        "flwr_mvu.accounting",
    ],
    "accounting": [*ABOVE_MECHANISMS, "flwr_mvu.gradients", "flwr_mvu.mechanisms"],
    "mechanisms": [*ABOVE_MECHANISMS, "flwr_mvu.gradients", "torch"],
    "gradients": [*ABOVE_MECHANISMS, "flwr_mvu.mechanisms"],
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
    assert not offences(list((PACKAGE / "gradients").glob("*.py")), ["torch"])
