import datetime
import re
import shutil
from pathlib import Path

import pytest

from flwr_mvu import MVUMod
from tests.browser import rendered
from tests.flower.fakes import answer, context, request
from tests.study.sites import Federation

STORED = sorted((Path(__file__).parents[1] / "formats").glob("v*/*.db"))
PROJECT = """
project = { name = "<script>alert(1)</script>", version = "2.0" }
tool.flwr.app.publisher = "clinic"
"""


def test_each_run_is_listed_and_what_is_left_is_true(command, tmp_path, monkeypatch):
    (tmp_path / "pyproject.toml").write_text(PROJECT)
    monkeypatch.syspath_prepend(tmp_path)
    federation, report = (
        Federation(tmp_path, sites=1, limit=5.0, mvu_epsilon=3.0),
        tmp_path / "r.html",
    )
    federation.run()
    [ledger] = federation.ledgers
    node = context(mvu_ledger=str(ledger), mvu_epsilon=5.0, mvu_block_metrics=False)
    MVUMod()(request(kind="evaluate"), node, lambda message, _: answer(message, {"w": [0.0] * 3}))
    command("ledger", ledger, "--report", report)
    page = rendered(report)
    _, study, exact = page["tables"]["runs"]
    assert (
        abs(
            datetime.datetime.fromisoformat(study[0] + "Z") - datetime.datetime.now(datetime.UTC)
        ).days
        == 0
    )
    assert study[1:] == [
        "clinic/<script>alert(1)</script> 2.0",
        "person (add-remove)",
        "no trust in others",
        "12",
        "3",
        "none",
    ]
    assert (exact[-1], "Exact metrics have left" in page["text"]) == ("yes, 1", True)

    left = float(re.search(r"one more run of about epsilon ([\d.]*\d)", page["text"])[1])
    federation.config |= {"mvu-epsilon": left, "mvu-on-top": True}
    assert federation.run()["rounds"] == 10
    assert 4.8 < command("ledger", ledger, "--json")["accounts"][0]["epsilon"] <= 5


@pytest.mark.parametrize("stored", STORED, ids=lambda path: path.name)
def test_an_older_ledger_opens_whole_and_stays_as_it_is(stored, command, tmp_path, monkeypatch):
    ledger, report = Path(shutil.copy(stored, tmp_path)), tmp_path / "r.html"
    accounts = command("ledger", ledger, "--json", "--report", report, "--limit", 10)["accounts"]
    page = rendered(report)
    for account, (_, run) in zip(accounts, page["tables"].values(), strict=True):
        assert run[1] == "not recorded"
        assert account["epsilon"] <= float(run[5]) < account["epsilon"] + 0.01
    assert "The site's limit is 10" in page["text"]
    assert ledger.read_bytes() == stored.read_bytes()
    monkeypatch.setenv("COLUMNS", "80")
    assert "adjacency: " in command("ledger", ledger)


def test_a_report_cannot_replace_the_ledger(command, tmp_path):
    ledger = shutil.copy(STORED[0], tmp_path)
    assert ".html" in command("ledger", ledger, "--report", ledger)
