"""What the operator is told of a site's file, and what the server is not."""

from collections import Counter

import pytest

from flwr_mvu.study.reader import lines
from flwr_mvu.study.site.review import review
from tests.study.sites import COLUMNS, read, visits, write


def reviewed(folder, rows, **options):
    study, site = read(write(folder / "a.csv", rows), **options)
    return review(site, study)


def test_a_sound_file_has_a_summary_and_no_finding(tmp_path):
    rows = visits(0, 300)
    found = reviewed(tmp_path, rows)
    assert (found.findings, found.facts["persons"], found.facts["rows"]) == ([], 300, len(rows))
    ages = sorted(float(row[1]) for row in rows)
    counts = Counter(row[3] for row in rows)
    age, *_, ill = found.facts["columns"]
    assert age["this_file"].startswith(f"{ages[0]:g} to {ages[-1]:g}")
    assert (age["the_study"], ill["this_file"]) == (
        "0 to 100",
        f"no: {counts['no']}, yes: {counts['yes']}",
    )


def test_a_large_file_is_reviewed_and_split_like_a_small_one(tmp_path, monkeypatch):
    rows = [*visits(0, 300), *[["7", 30, "a", "no", 5]] * 99, ["007", 40, "b", "no", 5]]
    found = []
    for size in (50, 2**16):
        monkeypatch.setattr(lines, "_BLOCK", size)
        study, site = read(write(tmp_path / f"{size}.csv", rows))
        found.append((review(site, study).findings, [*site.ids], site.held_out.tolist()))
    assert found[0] == found[1]
    assert all(text in " ".join(found[0][0]) for text in ("007 and 7", "The id '7' has 99 rows"))


@pytest.mark.parametrize(
    ("extra", "named", "is_obstacle"),
    [
        ([[f"q{n}", 999, "a", "no", 5] for n in range(3)], 'missing.age = "999"', False),
        ([[f"q{n}", 99, "a", "no", 5] for n in range(9)], 'missing.age = "99"', False),
        ([["q1", -9, "a", "no", 5]], 'missing.age = "-9"', False),
        ([[f"q{n}", 300 + n, "a", "no", 5] for n in range(99)], "units.age", False),
        ([["0", 50, "a", "no", 5]] * 40, "stands for an unknown id", False),
        ([["12", 50, "a", "no", 5], ["12.00", 50, "a", "no", 5]], "12.00 and 12", True),
        ([["007", 50, "a", "no", 5], ["'007", 50, "a", "no", 5]], 'ids = "loose"', True),
        ([["q1", 50, "a", "no", "1,250"]], "Set decimal", True),
    ],
)
def test_what_looks_wrong_is_found_with_its_line(extra, named, is_obstacle, tmp_path):
    rows = visits(0, 300)
    found = reviewed(tmp_path, rows + extra)
    [text] = [text for text in found.findings if named in text]
    assert f"in line {len(rows) + 2}" in text or f"in line {len(rows) + 3}" in text
    assert found.obstacles == ([text] if is_obstacle else [])


def test_a_long_export_is_found_and_cured(tmp_path):
    rows = [[f"p{n}", *cells] for n in range(50) for cells in ([n, "a", "", 1], ["", "", "no", ""])]
    assert 'combine = "first"' in reviewed(tmp_path, rows).findings[0]
    cured = reviewed(tmp_path, rows, declared={"combine.ill": "any"})
    assert (cured.findings, cured.facts["rows"], cured.facts["columns"][0]["missing"]) == (
        [],
        100,
        0,
    )


def test_labels_that_cannot_be_read_are_an_obstacle(tmp_path):
    found = reviewed(tmp_path, visits(0, 5), columns=COLUMNS | {"ill": "well, sick"})
    assert "no usable row" in found.obstacles[0]


@pytest.mark.parametrize(
    ("formula", "where", "cell", "affected", "verdict"),
    [
        ("ill ~ age + cost", "", "", 100, "all of this site's 100 persons"),
        ("ill ~ age", "cost > 5", "", 100, "all of this site's 100 persons"),
        ("ill ~ age + log(cost)", "", 0, 95, "95 of this site's 100 persons"),
        ("ill ~ age + cost", "", "", 30, "30 of this site's 100 persons"),
        ("ill ~ age + cost", "", "", 5, None),
        ("ill ~ age", "cost > 5", 0, 95, None),
    ],
)
def test_the_operator_hears_whom_an_analysis_loses(
    formula, where, cell, affected, verdict, tmp_path
):
    """Nearly all is a finding, and many a note. Those whom `where` rules out are not lost."""
    rows = [[f"p{n}", 20 + n / 2, "a", "no", cell if n < affected else 9] for n in range(100)]
    main = {"kind": "logistic", "formula": formula, "where": where}
    declared = {f"analyses.main.{key}": text for key, text in main.items()}
    found = reviewed(tmp_path, rows * 2, declared=declared)
    told = [text for text in found.findings + found.notes if "leaves out" in text]
    assert f"{100 - affected} in main" in found.facts["persons_in_each_analysis"]
    assert (len(told), found.obstacles) == (bool(verdict), [])
    if verdict:
        assert f"{verdict}, as their rows have no usable value of 'cost'." in told[0]
        assert found.findings == (told if affected > 90 else [])
