"""What a data protection officer learns of a node's approvals."""

import shutil
from pathlib import Path

from flwr_mvu.cli.new_study import write_study
from flwr_mvu.deploy.cards import Card
from flwr_mvu.deploy.node.history import history_beside
from flwr_mvu.reports.approvals import Consent
from tests.browser import rendered
from tests.deploy.helpers import cli
from tests.formats.archives import unpacked

APPROVER = "<b>The operator</b>"
FORMULA = "readmitted ~ smoker + age + sex + ward"


def test_it_names_the_site_file_columns_formulas_and_approver_after_a_withdrawal(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SUDO_USER", "operator")
    write_study(tmp_path / "visits", "visits")
    rows = Path("visits/sites/north.csv").read_text().splitlines(keepends=True)[:200]
    Path("export.csv").write_text("".join(rows).replace("crp", "<i>CRP</i>"))
    Path("own.toml").write_text('headings.crp = "<i>CRP</i>"')
    cli("federation", "new", "fed", "--host", "study.example.org")
    settings = ["--data", "export.csv", "--person", "patient", "--node-config", "own.toml"]
    made = cli(
        "node", "new", "north", "--invitation", "fed/invitation.toml", "--epsilon", 3, *settings
    )
    assert "north-card.toml" in made
    assert Card.read(Path("north/north-card.toml")).name == "north"
    review = cli("node", "approve", "north", "visits", "--by", APPROVER, typed="y\n")
    assert "Epsilons do not add up" in " ".join(review.split())
    cli("node", "withdraw", "north", "visits")

    shutil.copyfile(Path(__file__).parents[1] / "formats/v1/node/ledger.db", "north/ledger.db")
    assert "epsilon: 1\n" in cli("ledger", "north", "--report", "north.html")
    page = rendered(tmp_path / "north.html", width=380)
    facts = dict(page["tables"]["approval-1"])
    assert page["title"] == "What the site north has disclosed"
    assert facts["Approved by"] == f"{APPROVER} (the account operator)"
    assert (facts["Data"], facts["Column of ids"]) == (str(tmp_path / "export.csv"), "patient")
    assert "Withdrawn (UTC)" in facts
    assert ["crp\nIn the file: <i>CRP</i>", "0 to 200"] in page["tables"]["columns-1"]
    assert ["main", "logistic", FORMULA] in page["tables"]["analyses-1"]
    assert "Epsilons do not add up" in page["text"]


def test_an_approval_of_0_3_shows_all_but_its_approver_and_the_node_takes_more(tmp_path):
    folder = unpacked("0.3.0", "federation", tmp_path)
    north = folder / "north"
    stored = (north / "records.db").read_bytes()
    [(_, consent, end)] = history_beside(north / "ledger.db").approvals
    assert (consent.approver, consent.data, end) == ("", "north.csv", None)
    assert [each["name"] for each in consent.analyses] == ["baseline", "main", "prediction"]
    assert (north / "records.db").read_bytes() == stored

    north.chmod(0o700)
    cli("node", "approve", north, "abadb2f1cd49", "--by", APPROVER, typed="y\n")
    old, new = history_beside(north / "ledger.db").approvals
    assert (old.end, new.consent.analyses) == (new.event, consent.analyses)
    assert new.consent.approver.startswith(APPROVER)


def test_a_consent_of_version_1_opens():
    stored = """{"version": 1, "approver": "the account operator", "data": "/export.csv",
    "person": "id", "columns": [{"name": "age", "source": "", "values": "18 to 100"}],
    "analyses": [{"name": "all", "kind": "table", "formula": "~ age", "where": ""}]}"""
    consent = Consent.from_json(stored)
    assert (consent.data, consent.columns[0]["values"]) == ("/export.csv", "18 to 100")
