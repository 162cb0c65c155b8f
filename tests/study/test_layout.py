"""The parts of a study import in the order that its docstring gives."""

import pytest

from tests.test_imports import PACKAGE, offences

SHARED = ["reader", "queries", "settings", "additive_model", "questions"]
SITE = ["site", "client_app"]
SERVER = ["analyses", "report", "server_app"]
FORBIDDEN = {
    **{part: [*SHARED[place + 1 :], *SITE, *SERVER] for place, part in enumerate(SHARED)},
    **dict.fromkeys(SITE, SERVER),
    **dict.fromkeys(SERVER, SITE),
}


@pytest.mark.parametrize("part", FORBIDDEN)
def test_a_part_imports_only_shared_parts_above_it_and_its_own_side(part):
    place = PACKAGE / "study" / part
    paths = list(place.rglob("*.py")) if place.is_dir() else [place.with_suffix(".py")]
    assert not offences(paths, [f"flwr_mvu.study.{other}" for other in FORBIDDEN[part]])
