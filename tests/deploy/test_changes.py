"""Sites that withdraw and join, a server that moves, and files that people have edited."""

import json
from pathlib import Path

import pytest

from flwr_mvu.deploy.bundles import MAX_FILES, Bundle, parse_config
from flwr_mvu.deploy.cards import Card
from flwr_mvu.deploy.folders import only_process
from flwr_mvu.deploy.node.site import NodeFolder
from tests.deploy.helpers import STUDY, cli, federation_in, raw_app
from tests.deploy.test_bundles import rezipped
from tests.formats.archives import unpacked


@pytest.fixture
def local(tmp_path):
    return federation_in(tmp_path, 1)


@pytest.fixture
def app(tmp_path):
    folder, _ = raw_app(tmp_path)
    with (folder / "pyproject.toml").open("a") as file:
        file.write('num-nodes = 3\ntimeout = 60\noutput = "a"\n')
    return folder


def rewrite(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def waiting(site):
    return json.loads(cli("node", "status", site.folder, "--json"))["waiting"]


def test_an_approval_serves_other_settings_of_the_coordinator_with_its_own(local, app):
    [site] = local.sites
    local.approve(approved := Bundle.build(app, {}))
    by_option = Bundle.build(app, {"num-nodes": 4, "timeout": 5, "output": "b"})
    rewrite(app / "pyproject.toml", "num-nodes = 3", "num-nodes = 2")
    for run, offered in enumerate([by_option, Bundle.build(app, {})]):
        site.records.offer(run, offered)
        assert offered.id != approved.id
        assert site.approved_form(offered) == approved
    assert not waiting(site)

    cli("node", "withdraw", site.folder, app)
    assert site.approved_form(by_option) == by_option
    assert len(waiting(site)) == 2


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("pyproject.toml", "rate = 1", "rate = 1.0"),
        ("pyproject.toml", "rate = 1", "rate = 1\nmvu-epsilon = 8"),
        ("pyproject.toml", "raw_client:app", "raw_server:app"),
        ("raw_client.py", "import", "import "),
        ("raw_server.py", "0.2", "0.3"),
    ],
)
def test_any_other_change_needs_a_new_approval(file, old, new, local, app):
    local.approve(Bundle.build(app, {}))
    overridden = Bundle.build(app, {"rate": 2, "num-nodes": 2})
    rewrite(app / file, old, new)
    for offered in (overridden, Bundle.build(app, {"num-nodes": 2})):
        assert local.sites[0].approved_form(offered) == offered


def test_the_latest_approval_serves_and_a_withdrawal_ends_all_that_could(local, app):
    [site] = local.sites
    first, second, third = (Bundle.build(app, {"num-nodes": count}) for count in (2, 3, 4))
    for bundle in (first, second, first):
        local.approve(bundle)
        assert site.approved_form(third) == bundle
    site.withdraw(second.id)
    assert not any(each["approved"] for each in site.records.apps())


def test_an_approval_that_the_release_stored_serves_fewer_sites(tmp_path):
    folder = unpacked("0.3.0", "federation", tmp_path)
    offered = Bundle.build(folder / "visits", {"num-nodes": 1})
    assert NodeFolder(folder / "north").approved_form(offered).short_id == "abadb2f1cd49"


def test_a_move_changes_the_address_and_nothing_else(local, tmp_path):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*.*") if path.is_file()}

    [site], federation = local.sites, local.federation
    cli("federation", "new", tmp_path / "other", "--host", "localhost")
    before = files()
    with pytest.raises(ValueError, match="is no host"):
        cli("federation", "move", federation.folder, "--host", "https://a.org")
    with pytest.raises(ValueError, match="another federation"):
        cli("node", "move", site.folder, tmp_path / "other/invitation.toml")
    with only_process(federation.folder), pytest.raises(OSError, match="Stop that first"):
        federation.move("a.org", 1)

    cli("federation", "move", federation.folder, "--host", "new.example.org", "--port", 9000)
    shown = cli("node", "move", site.folder, federation.invitation_file)
    assert "new.example.org:9000" in shown
    assert NodeFolder(site.folder).invitation.address == "new.example.org:9000"
    changed = {path for path, data in before.items() if path.read_bytes() != data}
    moved = {federation.invitation_file, federation.certificate, site.folder / "invitation.toml"}
    assert changed == moved
    cli("federation", "add", federation.folder, site.card_file)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("name =", "[site]\nname =", "unknown table 'site'"),
        ("name =", "nam =", "unknown key 'nam'"),
        ("name =", 'contact.mail = "a"\nname =', "unknown table 'contact'"),
        ("name =", "name.first =", "name: Input should be a valid string"),
        ("name =", "a" + ".a" * 5000 + " = 1\nname =", "more than 16 parts"),
        ("name =", "a = " + "[" * 5000 + "\nname =", "nested more than"),
        ("ecdsa-sha2-nistp256", "ssh-other", "node-key: it is no whole key"),
    ],
    ids=range(7),
)
def test_an_edited_card_has_its_fault_named(old, new, cause, local):
    rewrite(local.sites[0].card_file, old, new)
    with pytest.raises(ValueError, match=cause):
        Card.read(local.sites[0].card_file)


@pytest.mark.parametrize("path", [r"C:\Users\me\a.csv", r"C:\new\table.csv", r"exports\new.csv"])
def test_backslashes_in_a_nodes_settings_never_change_its_path(path, local):
    [site] = local.sites
    rewrite(site.settings_file, f'"{site.settings.config["data"]}"', f'"{path}"')
    with pytest.raises(ValueError, match="single quotes"):
        NodeFolder(site.folder)
    rewrite(site.settings_file, f'"{path}"', f"'{path}'")
    assert NodeFolder(site.folder).settings.config["data"] == path


@pytest.mark.parametrize(
    ("encoding", "cause"),
    [("utf-8-sig", "byte-order mark"), ("utf-16", "byte-order mark"), ("cp1252", "not in UTF-8")],
)
def test_a_project_in_another_encoding_is_named_and_overrides_are_read(encoding, cause, app):
    project = app / "pyproject.toml"
    project.write_text(f"# Größe\n{project.read_text()}", encoding)
    for command in ("run", "plan", "check"):
        with pytest.raises(ValueError, match=cause):
            cli(command, app)
    Path(app, "more.toml").write_text('columns.size = "Größe"', encoding)
    assert parse_config("-c", str(app / "more.toml")) == {"columns.size": "Größe"}


def test_a_small_bundle_of_a_costly_shape_is_refused():
    deep = rezipped(b"", {"pyproject.toml": "a" + ".a" * 10**5 + " = 1"})
    assert len(deep) < 1000
    with pytest.raises(ValueError, match="more than 16 parts"):
        Bundle.read(deep, {})
    many = dict.fromkeys(map(str, range(MAX_FILES)), "")
    with pytest.raises(ValueError, match="more than 10,000 files"):
        Bundle.read(rezipped(Bundle.build(STUDY, {}).content, many), {})
