"""The boundaries of `deploy/` and `check/` that tests/test_imports.py does not hold."""

from tests.test_imports import PACKAGE, offences


def test_real_nodes_know_the_study_through_one_module():
    others = set((PACKAGE / "deploy").rglob("*.py")) - {PACKAGE / "deploy/study.py"}
    assert not offences(others, ["flwr_mvu.study"])


def test_the_check_patches_nothing():
    assert not offences(list((PACKAGE / "check").glob("*.py")), ["unittest"])
