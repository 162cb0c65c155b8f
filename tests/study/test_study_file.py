"""What a study's node refuses for free, and from which file it answers."""

import os
from pathlib import Path

import pandas as pd
import pytest

from flwr_mvu.check.first_look import look_at_table
from flwr_mvu.deploy.bundles import parse_config
from flwr_mvu.protocol.messages import Request
from flwr_mvu.study.reader import table
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site import file as study_file
from flwr_mvu.study.site import run_copy as frozen
from flwr_mvu.study.site.file import check_file, site_of
from tests.flower.fakes import context
from tests.study.sites import READING, Federation, client, config, visits, write

RUN_CONFIG = config(columns={"cost": "0 to 5000", "ill": "no, yes"})
STUDY = Study.from_config(RUN_CONFIG)
HEADER = "id,cost,ill\n"


@pytest.fixture
def node(tmp_path):
    """The node config of a real node, without its reading."""
    (path := tmp_path / "a.csv").write_text(HEADER + "1,10,no\n2,20,yes\n")
    return {"data": str(path), "person": "id", "mvu-ledger": str(tmp_path / "ledger.db")}


def answered(node_config, run="first", run_config=RUN_CONFIG):
    """Return the costs and the number of persons from which a new Flower run would answer."""
    own = context(run_config=run_config, **node_config)
    check_file(own, STUDY, Request(run=run))
    site = site_of(own, STUDY)
    return site.columns["cost"].tolist(), len(site.ids)


def looked_at(node_config):
    return look_at_table(context(run_config=RUN_CONFIG, **node_config))[1]


def pasted(review):
    line = review.facts["add_to_the_node_config"]
    assert "'" not in line
    return parse_config("--node-config", line)


def export(node, text):
    Path(node["data"]).write_text(text)


@pytest.mark.parametrize("lacking", READING)
def test_a_real_node_needs_each_part_of_its_reading(node, lacking):
    written = {name: value for name, value in READING.items() if name != lacking}
    with pytest.raises(ValueError, match=f"flwr-mvu check.* It lacks {lacking}"):
        answered(node | written)


def test_the_line_of_check_is_all_that_a_sound_file_needs(node):
    review = looked_at(node)
    assert pasted(review) == READING
    assert "written down" in review.findings[0]
    assert answered(node | pasted(review)) == ([10, 20], 2)
    assert looked_at(node | READING).findings == []


def test_the_line_of_check_serves_a_workbook_with_any_names(node, tmp_path):
    frame = pd.DataFrame({"id": [1], "cost": [5], "ill": ["no"], 'Jo\'s "note" \\': ["a"]})
    frame.to_excel(path := tmp_path / "a.xlsx", sheet_name='Jo\'s "May"', index=False, startrow=1)
    node["data"] = str(path)
    assert answered(node | pasted(looked_at(node))) == ([5], 1)


@pytest.mark.parametrize(
    ("rows", "choice", "wanted"),
    [
        ('1,"1,250",no\n2,7.5,no\n', {"decimal": "."}, ([1250, 7.5], 2)),
        ("00007,1,no\n7,2,no\n", {"ids": "loose"}, ([1, 2], 1)),
        ('1,1,"no\n2,2,no\n3,3,no"\n', {"multiline": False}, ([1, 2, 3], 3)),
        ("1,1,no\nid,ill,cost\n2,no,2\n", {"repeated-header": "follow"}, ([1, 2], 2)),
        ("1,1,no\n2,2\n", {"short-rows": "pad"}, ([1, 2], 2)),
    ],
)
def test_an_open_choice_is_the_operators(node, rows, choice, wanted, tmp_path, monkeypatch):
    [setting] = choice
    export(node, HEADER + rows)
    review = looked_at(node)
    assert f"Set {setting}" in review.obstacles[0]
    with pytest.raises(ValueError, match=f"It lacks {setting}"):
        answered(node | pasted(review))
    assert answered(node | pasted(review) | choice) == wanted

    monkeypatch.setattr(study_file, "is_simulated", lambda _: True)
    simulated, folder = {"partition-id": 0}, RUN_CONFIG | {"data": str(tmp_path)}
    with pytest.raises(ValueError, match=rf"Set {setting}.* in line \d.*a\.csv\.toml"):
        answered(simulated, run_config=folder)
    value = str(choice[setting]).lower()
    (tmp_path / "a.csv.toml").write_text(f'{setting} = "{value}"')
    assert answered(simulated, run_config=folder) == wanted


def test_check_tries_a_simulated_site_as_a_real_node(node, tmp_path):
    own = {"partition-id": 0}
    tried, review = look_at_table(context(run_config=RUN_CONFIG | {"data": str(tmp_path)}, **own))
    assert (review.findings, review.facts["persons"]) == ([], 2)
    assert answered(tried | {"mvu-ledger": node["mvu-ledger"]}) == ([10, 20], 2)


def test_a_partition_id_does_not_let_the_server_choose_a_real_nodes_file(node, tmp_path):
    own = {"partition-id": 0, "num-partitions": 1, "mvu-ledger": node["mvu-ledger"]}
    with pytest.raises(ValueError, match="names no file"):
        answered(own, run_config=RUN_CONFIG | {"data": str(tmp_path)})
    assert "names no file" in looked_at(own).obstacles[0]


@pytest.mark.parametrize("rows", [[], [["Total", 50, "", "", 1]], visits(0, 400)])
def test_a_file_that_its_rows_make_unusable_is_charged_like_any(rows, tmp_path, monkeypatch):
    federation = Federation(tmp_path, persons=150, mvu_rounds=1)
    write(federation.files[1], rows)
    check_shape = table.check_shape
    monkeypatch.setattr(table, "check_shape", lambda *shape: check_shape(*shape[:3], 500))
    review = look_at_table(context(run_config=federation.config, **federation.nodes[1]))[1]
    assert "no usable row" in review.obstacles[0] or "the limit" in review.obstacles[0]
    federation.run()
    assert federation.reports() == [{"statistics": 1, "training": 1, "evaluation": 1}] * 2


def test_a_file_that_is_exported_again_in_mid_run_changes_nothing(tmp_path, monkeypatch):
    federation, persons = Federation(tmp_path, sites=1, persons=300, mvu_rounds=2), []
    read_site = study_file.read_site

    def counting(*arguments):
        site = read_site(*arguments)
        persons.append(len(site.ids))
        return site

    def exporting(message, own):
        reply = client(message, own)
        if persons:
            write(federation.files[0], visits(9, 50))
        return reply

    monkeypatch.setattr(study_file, "read_site", counting)
    federation.run(exporting)
    assert (set(persons), len(persons) >= 4) == ({300}, True)
    assert federation.reports() == [{"statistics": 1, "training": 2, "evaluation": 1}]


def test_a_resumed_run_keeps_its_private_copy_and_a_new_run_gets_the_new_export(node, tmp_path):
    node |= READING
    assert answered(node) == answered(node, "second") == ([10, 20], 2)
    [copy] = tmp_path.glob("ledger.db.*/*/a.csv")
    assert (copy.stat().st_mode & 0o077, copy.parents[1].stat().st_mode & 0o077) == (0, 0)
    export(node, "id,other\n1,1\n")
    assert answered(node) == ([10, 20], 2)
    export(node, HEADER + "3,30,no\n")
    assert answered(node, "third") == ([30], 1)


def test_a_greeting_freezes_nothing(node):
    check_file(context(run_config=RUN_CONFIG, **node | READING), STUDY, Request(run="first"))
    export(node, HEADER + "3,30,no\n")
    assert answered(node | READING) == ([30], 1)


@pytest.mark.parametrize("cause", ["unused for long", "a full disk"])
def test_without_its_copy_a_run_goes_by_time_stamps_alone(node, cause, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    node |= READING
    if cause == "a full disk":
        monkeypatch.setattr(frozen, "copy_table", full_disk)
    answered(node)
    for folder in tmp_path.glob("ledger.db.*/export-*"):
        os.utime(folder, (0, 0))
    check_file(context(run_config=RUN_CONFIG, **node), STUDY, Request(run="another"))
    assert not [*tmp_path.glob("ledger.db.*/*/a.csv")]
    assert answered(node) == ([10, 20], 2)
    os.utime(node["data"], (1, 1))
    with pytest.raises(ValueError, match="saved again"):
        answered(node)
