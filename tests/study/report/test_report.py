import math
import re

import pytest

from flwr_mvu.reports.guarantee import meaning, upward
from tests.browser import rendered
from tests.study.sites import COLUMNS, Federation, visits, write

LABEL = "</title><script>document.title='run'</script>"
AGE = '<img src=x onerror="alert(1)">'
WARDS = {"a": "<b>A</b> & co", "b": "{0} %s $x", "c": "病棟" + "w" * 150}


@pytest.mark.parametrize("width", [1000, 380])
def test_the_report_shows_the_figures_and_users_text_stays_text(width, tmp_path):
    columns = {AGE: "0 to 100", "ward": ", ".join(WARDS.values()), LABEL: "no, yes"}
    federation = Federation(tmp_path, label=LABEL, columns=columns)
    for site, path in enumerate(federation.files):
        write(path, [[*row[:2], WARDS[row[2]], row[3]] for row in visits(site)], ["id", *columns])
    metrics = federation.run()
    page = rendered(federation.output / "report.html", width)
    assert page["title"] == f"A private study of {LABEL}"
    tables = page["tables"]
    assert (tables["numbers"][1][0], [row[1] for row in tables["categories"][1:4]]) == (
        AGE,
        [*WARDS.values()],
    )
    shown = [float(each) for each in re.findall(r"[\d.]+", tables["scores"][1][1])]
    assert shown == pytest.approx(
        [metrics[f"auc{end}"] for end in ("", "-low", "-high")], abs=0.006
    )
    assert [row[0] for row in tables["coefficients"][1:]] == [AGE, "ward", "ward"]
    assert page["bands"]["roc"][0] > 200
    assert len([height for height in page["bands"]["calibration"] if height > 1]) >= 5
    assert "for each person, with epsilon 8 and delta 1e-05" in page["text"]


@pytest.mark.parametrize(("label", "figures"), [("ward", ["calibration"]), ("cost", [])])
def test_the_reports_of_the_other_models(label, figures, tmp_path):
    Federation(tmp_path, label=label).run()
    page = rendered(tmp_path / "out/report.html")
    assert list(page["bands"]) == figures
    assert len(page["tables"]["coefficients"][0]) == (5 if label == "ward" else 4)
    assert not re.search(r"\b(nan|inf|None)\b", page["text"])


def test_the_report_gives_the_persons_of_a_site_that_lacks_a_column(tmp_path):
    """A third of 3,000 are lost, and their count has a deviation of under 50."""
    columns = COLUMNS | {"cost": "1900 to 2030"}
    federation = Federation(tmp_path, sites=3, label="cost", columns=columns, mvu_rounds=1)
    analyses = {"main": ("linear", "age ~ cost"), "years": ("table", "~ cost")}
    for name, (kind, formula) in analyses.items():
        federation.config |= {f"analyses.{name}.kind": kind, f"analyses.{name}.formula": formula}
    for site, path in enumerate(federation.files):
        rows = enumerate(visits(site))
        write(path, [[*row[:4], 1980 + number % 25 if site else ""] for number, row in rows])
    federation.run()
    page = rendered(federation.output / "report.html")
    for name in ("main", "prediction"):
        lost = re.search(rf"{name}: It leaves out about ([\d,]+) persons", page["text"])[1]
        assert int(lost.replace(",", "")) == pytest.approx(1000, abs=300)
    assert page["tables"]["included"][1][::2] == ["years", "none"]
    years = str(page["tables"]["analysis-years"])
    assert re.search(r"199\d", years)
    assert not re.search(r"199\d\.\d\d", years)


def test_epsilon_in_words_is_never_understated():
    assert [upward(each) for each in (0.9991, 1.0, 1.001, 20.51, math.inf)] == [
        "1",
        "1",
        "1.01",
        "20.6",
        "inf",
    ]
    assert "at most 2.72 in 100" in meaning(1, 1e-5, "person", "add-remove")
    assert "protection is weak" in meaning(8, 1e-5, "client", "replace")
