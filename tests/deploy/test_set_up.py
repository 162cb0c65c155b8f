"""The commands that need no network."""

import datetime
import json
import shutil
import stat
from pathlib import Path

import pytest

from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.cards import Card
from flwr_mvu.deploy.coordinator import certificates
from flwr_mvu.deploy.coordinator.federation import Federation
from flwr_mvu.deploy.node.records import OFFERS_KEPT
from flwr_mvu.deploy.node.site import NodeFolder
from flwr_mvu.study.site.folders import site_files
from tests.deploy.helpers import STUDY, cli, federation_in, raw_app

RESAVED = {
    "as it is": lambda text: text.encode(),
    "by Notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "by PowerShell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "with old line ends": lambda text: text.replace("\n", "\r").replace("= ", "=\xa0").encode(),
    "from a mail": lambda text: text.replace("\n", " \n\n  ").encode(),
}


def new_node(name, *more, invitation="fed/invitation.toml"):
    table = ["--data", site_files("")[0], "--person", "person"]
    return cli("node", "new", name, "--invitation", invitation, "--epsilon", 3, *table, *more)


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("federation", "new", "fed", "--host", "study.example.org")


def status(folder):
    return json.loads(cli("node", "status", folder, "--json"))


@pytest.mark.parametrize("way", RESAVED)
def test_what_is_passed_around_holds_no_secret_and_survives_being_saved_again(here, way):
    def passed(path):
        text = Path(path).read_text("utf-8")
        assert "PRIVATE" not in text
        assert "mvu-secret" not in text
        (copy := Path(path.replace("/", "-"))).write_bytes(RESAVED[way](text))
        return copy

    for name in ("north", "süd"):
        new_node(name, invitation=passed("fed/invitation.toml"))
    cli("federation", "add", "fed", passed("north/card.toml"), passed("süd/card.toml"))
    members = passed("fed/members.txt")
    shown = {cli("node", "join", name, members, "--yes") for name in ("north", "süd")}
    assert len(shown) == 1
    assert "has 2 sites" in shown.pop()
    for secret in ("fed", "fed/authority.pem", "north", "north/node.key", "north/sum.key"):
        assert not stat.S_IMODE(Path(secret).stat().st_mode) & 0o077


def test_a_list_with_a_stranger_has_another_fingerprint(here):
    for name in ("north", "extra"):
        new_node(name)
    cli("federation", "add", "fed", "north/card.toml")
    before = cli("node", "join", "north", "fed/members.txt", "--yes").splitlines()[1]
    with pytest.raises(ValueError, match="does not list this site"):
        cli("node", "join", "extra", "fed/members.txt", "--yes")
    cli("federation", "add", "fed", "extra/card.toml", "north/card.toml")
    assert before not in cli("node", "join", "north", "fed/members.txt", "--yes")
    cli("federation", "remove", "fed", "extra")
    assert before in cli("node", "join", "north", "fed/members.txt", "--yes")


def test_mistakes_name_their_cause_and_change_nothing(here):
    new_node("north"), new_node("twin", "--name", "North")
    cli("federation", "new", "other", "--host", "localhost")
    new_node("far", invitation="other/invitation.toml")
    Path("newer.toml").write_text(Path("north/card.toml").read_text().replace("= 1", "= 2"))
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    for call, cause in [
        (lambda: new_node("north"), "exists, and is left"),
        (lambda: new_node("a", "--person", "patient"), "No column is headed 'patient'"),
        (lambda: new_node("a", "--epsilon", 0), "mvu-epsilon"),
        (lambda: new_node("a", "--name", "../x"), "no name for a site"),
        (lambda: new_node("a", "--node-config", 'mvu-ledger="x"'), "its own mvu-ledger"),
        (lambda: new_node("a", invitation="north/card.toml"), "not a federation's invitation"),
        (lambda: cli("federation", "new", "a", "--host", "https://a.org"), "is no host"),
        (lambda: cli("federation", "add", "fed", "north/card.toml", "far/card.toml"), "another"),
        (lambda: cli("federation", "add", "fed", "north/card.toml", "twin/card.toml"), "the name"),
        (lambda: cli("federation", "add", "fed", "newer.toml"), "Upgrade flwr-mvu"),
        (lambda: cli("federation", "add", "fed", "north/node.key"), "Cannot read"),
        (lambda: cli("node", "status", "fed"), "no node's folder"),
        (lambda: cli("node", "approve", "north", "0123456789ab"), "no folder, and no id"),
        (lambda: cli("node", "approve", "north", STUDY, typed="n\n"), "Nothing was changed"),
        (lambda: cli("node", "approve", "north", STUDY, "-c", "mvu-epsilon=4"), "allows 3"),
        (lambda: cli("node", "withdraw", "north", STUDY), "is not approved"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before


def test_a_node_without_its_ledger_does_not_start_anew(here):
    new_node("north")
    Path("north/ledger.db").unlink()
    with pytest.raises(ValueError, match="would forget what was spent"):
        cli("node", "start", "north")


def test_a_renewed_certificate_needs_no_new_invitation(here):
    federation = Federation(Path("fed"))
    certificates.write_server(federation.certificate, federation.authority, "a.org", days=1)
    cli("federation", "renew", "fed")
    left = certificates.expiry(federation.certificate) - datetime.datetime.now(datetime.UTC)
    assert (left.days, Federation(Path("fed")).invitation) == (364, federation.invitation)


def test_the_review_of_a_study_shows_its_cost_and_the_files_faults(here):
    Path("t.csv").write_text("id,x,y\n1,3,no\n1,oops,yes\n2,4,yes\n")
    project = (STUDY / "pyproject.toml").read_text()
    columns = project[project.index("any_spending = ") : project.index("[tool.flwr.app]")]
    Path("app").mkdir()
    Path("app/pyproject.toml").write_text(project.replace(columns, 'x = "0 to 9"\ny = "no, yes"\n'))
    new_node("north", "--data", "t.csv", "--person", "id")
    shown = " ".join(cli("node", "approve", "north", "app", "-c", 'label="y"', typed="y\n").split())
    for part in (
        "3 rows of 2 persons",
        "│ x │ 0 to 9 │",
        "leave this site: 32 of them",
        "'oops' in line 3",
    ):
        assert part in shown
    assert (
        "spent 0 of its limit of 3. Afterwards it will have spent 1, with enough for a run" in shown
    )
    assert (status("north")["epsilon"], len(status("north")["approved"])) == (0, 1)

    secure = ["-c", 'label="y" mvu-secure-sum=true']
    assert "needs flwr-mvu node join" in " ".join(
        cli("node", "approve", "north", "app", *secure, typed="y\n").split()
    )
    for settings in (secure, ["-c", 'label="y"']):
        cli("node", "withdraw", "north", "app", *settings)
    assert not status("north")["approved"] + [*Path("north/tables").iterdir()]


def test_no_code_runs_in_a_review_before_the_operator_trusts_it(here, tmp_path, capsys):
    new_node("north")
    app, mark = raw_app(tmp_path)
    (app / "raw_server.py").write_text("import raw_client")
    with pytest.raises(ValueError, match="Nothing was changed"):
        cli("node", "approve", "north", app, typed="n\n")
    assert not mark.exists()
    [copy] = Path("north/review").iterdir()
    assert (copy / "raw_client.py").read_bytes() == (app / "raw_client.py").read_bytes()
    with pytest.raises(ValueError, match="--yes does not skip its 1 finding"):
        cli("node", "approve", "north", app, "--yes")
    assert mark.exists()
    assert not status("north")["approved"]
    shown = cli("node", "approve", "north", app, typed="y\ny\n")
    for part in ("APPROVED CODE IS TRUSTED", "raw_client.py (", "rate = 1", "FINDING"):
        assert part in shown


def test_offers_are_bounded_and_their_text_stays_text(tmp_path):
    site, hostile = federation_in(tmp_path, 1).sites[0], "<script>\x1b[2J\u202e"
    for run in range(OFFERS_KEPT + 3):
        bundle = Bundle.build(STUDY, {"output": str(run)})
        site.records.offer(run, bundle)
    site.records.offer(99, bundle := Bundle(bundle.content, {}, hostile, "a:b", {"a": hostile}))
    assert len(status(site.folder)["waiting"]) == OFFERS_KEPT
    assert len(site.records.audit()) == OFFERS_KEPT + 4
    site.records.offer(0, Bundle.build(STUDY, {}))  # The first app of that run has been dropped.
    with pytest.raises(ValueError, match="fits several apps"):
        site.records.find("0")
    assert not {"\x1b", "\u202e"} & set(cli("node", "status", site.folder))
    cli("ledger", site.folder, "--report", tmp_path / "report.html")
    assert "&lt;script&gt;" in (page := (tmp_path / "report.html").read_text())
    assert "<script>" not in page


def test_a_node_of_version_1_opens(tmp_path):
    """Its sample has no secret keys. One study was offered, approved and run."""
    site = NodeFolder(
        Path(shutil.copytree(Path(__file__).parents[1] / "formats/v1/node", tmp_path / "n"))
    )
    facts = status(site.folder)
    assert (facts["name"], facts["limit"], round(facts["epsilon"], 3)) == ("north", 3, 1)
    assert site.records.find(facts["approved"][0]["id"]).id == facts["approved"][0]["id"]
    assert sum(event.spend for event in site.records.audit()) == pytest.approx(facts["epsilon"])
    assert Card.read(site.card_file).federation == site.invitation.fingerprint


def test_a_run_that_cannot_work_is_not_submitted(here):
    new_node("north")
    cli("federation", "add", "fed", "north/card.toml")
    with pytest.raises(ValueError, match=r"has 1 site, and the run needs 6"):
        cli("run", STUDY, "--federation", "fed")
    shutil.copy(STUDY / "pyproject.toml", ".")
    with pytest.raises(ValueError, match="is inside the app"):
        cli("run", ".", "--federation", "fed", "-c", "num-nodes=1")


def test_a_ledger_that_is_brought_along_counts(here):
    new_node("north")
    shutil.copyfile(Path(__file__).parents[1] / "formats/v1/node/ledger.db", "north/ledger.db")
    shown = " ".join(cli("node", "approve", "north", STUDY, typed="y\n").split())
    assert "FINDING: The node would refuse the run as it stands" in shown
    assert "mvu-on-top=true" in shown
    assert NodeFolder(Path("north")).records.audit()[0].epsilon == status("north")["epsilon"] > 0.99
