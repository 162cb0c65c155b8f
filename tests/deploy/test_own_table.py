"""An operator's way from an export to an approval."""

import json
import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.node.service import Service
from flwr_mvu.deploy.node.site import NodeFolder
from flwr_mvu.protocol.messages import Request
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.file import check_file, site_of
from flwr_mvu.study.site.folders import site_files
from tests.deploy.helpers import STUDY, cli, federation_in
from tests.flower.fakes import context

EXPORT = """Export vom 1. Mai
Nr;Alter;Geschlecht;smoker;ward;crp;days in hospital;readmitted;Notiz
1;61;w;nein;surgery;12,5;3;ja;"Schmerz
2;47;m;ja;medicine;4,25;8;nein;ok
3;80;w;nein;medicine;30;2;nein;Narbe 2"
4;55;m;nein;medicine;7,5;1;nein;Größe
"""
OWN = """
[config.headings]
age = "Alter"
sex = "Geschlecht"
[config.codes]
sex = "w -> female, m -> male"
"""


@pytest.fixture
def north(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "export.csv").write_text(EXPORT, "cp1252")
    cli("new", "visits", "--study")
    cli("federation", "new", "fed", "--host", "localhost", "--port", 8443)
    given = ["--data", "export.csv", "--person", "Nr", "--epsilon", 3]
    shown = cli("node", "new", "north", "--invitation", "fed/invitation.toml", *given)
    (settings := tmp_path / "north/node.toml").write_text(settings.read_text() + OWN)
    return settings, " ".join(shown.split())


def test_node_new_shows_and_writes_down_how_it_reads(north):
    settings, shown = north
    written = tomllib.loads(settings.read_text())["config"]
    wanted = {"format": "csv", "encoding": "cp1252", "separator": ";", "header": 2, "decimal": ","}
    assert wanted.items() <= written.items()
    assert all(part in shown for part in ("encoding 'cp1252'", "4 rows of 4 persons", "multiline"))


def test_approve_waits_for_a_choice_and_then_keeps_it(north, tmp_path):
    settings, text = north[0], north[0].read_text()
    with pytest.raises(ValueError, match="cannot be approved until"):
        cli("node", "approve", "north", "visits", "--yes")
    assert json.loads(cli("node", "status", "north", "--json"))["approved"] == []
    settings.write_text(text.replace("[config]\n", "[config]\nmultiline = false\n"))
    shown = " ".join(cli("node", "approve", "north", "visits", "--yes").split())
    assert all(part in shown for part in ("4 rows of 4 persons", "female: 2, male: 2", "47 to 80"))
    settings.write_text(text.replace("w -> female", "w -> male"))
    site = NodeFolder(tmp_path / "north")
    own = site.node_config(site.records.approval(Bundle.build(tmp_path / "visits", {}).id))
    assert (own["multiline"], own["codes.sex"][:11], own["site"]) == (False, "w -> female", "north")


def test_approve_refuses_a_file_without_a_usable_row(north, tmp_path):
    (tmp_path / "export.csv").write_text("\n".join(EXPORT.splitlines()[:2]))
    with pytest.raises(ValueError, match="no usable row"):
        cli("node", "approve", "north", "visits", "--yes")


def test_check_works_on_a_study_with_a_secure_sum(north):
    own = 'data="visits/sites/east.csv" person="patient"'
    found = json.loads(
        cli("check", "visits", "-c", "mvu-secure-sum=true", "--node-config", own, "--json")
    )
    assert (found["persons"], found["findings"], len(found["columns"])) == (2000, [], 7)


def answered_from(site, bundle):
    """Return the table from which the node answers an approved study."""
    own = site.node_config(site.records.approval(bundle.id))
    node, study = context(run_config=bundle.config, **own), Study.from_config(bundle.config)
    check_file(node, study, Request(run="a run"))
    return site_of(node, study)


def test_an_approval_writes_down_the_whole_reading_and_needs_no_second_copy(tmp_path):
    local = federation_in(tmp_path, sites=1)
    local.approve(bundle := Bundle.build(STUDY, {}))
    table = answered_from(local.sites[0], bundle)
    assert (table.source.unwritten(), len(table.ids) > 100) == ([], True)
    assert [*local.sites[0].folder.rglob(table.source.path.name)] == [table.source.path]


def test_no_approval_comes_into_force_with_an_open_choice(north, tmp_path):
    site, bundle = NodeFolder(tmp_path / "north"), Bundle.build(tmp_path / "visits", {})
    with pytest.raises(ValueError, match="Set multiline"), site.approving(bundle):
        pass
    assert site.records.approval(bundle.id) is None


def test_an_approval_of_version_1_reads_its_table_as_it_was_approved(tmp_path):
    """Its settings name neither the file's layout nor a choice."""
    site = NodeFolder(
        Path(shutil.copytree(Path(__file__).parents[1] / "formats/v1/node", tmp_path / "n"))
    )
    bundle = site.records.find(site.records.apps()[0]["id"])
    approval = site.records.approval(bundle.id)
    (folder := site.folder / "tables" / str(approval.number)).mkdir(parents=True)
    (folder / ".settings.toml").write_text(
        'version = 1\n[config]\nsite = "north"\nperson = "person"'
    )
    frame = pd.read_csv(site_files("")[0]).assign(note="two\nlines")
    joined = [frame[:100], frame[100:][frame.columns[::-1]]]
    (folder / approval.table).write_text("".join(part.to_csv(index=False) for part in joined))
    table = answered_from(site, bundle)
    assert table.columns["age"].tolist() == frame["age"].tolist()
    assert not table.findings


@pytest.mark.parametrize("name", ["node.key", "sum.key"])
def test_a_node_does_not_start_with_a_secret_that_others_can_read(north, name):
    Path("north", name).chmod(0o640)
    with pytest.raises(ValueError, match=f"chmod 600 .*{name}"):
        Service(NodeFolder(Path("north")))
