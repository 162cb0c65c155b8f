import stat
import subprocess
from types import SimpleNamespace

import pytest

from flwr_mvu import files
from flwr_mvu.deploy.coordinator.federation import Federation
from flwr_mvu.mechanisms.masking import keys


@pytest.fixture
def public(command, tmp_path):
    return [command("keygen", tmp_path / name).strip() for name in ("a.key", "b.key")]


def test_a_key_is_private_and_never_overwritten(command, public, tmp_path):
    path = tmp_path / "a.key"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert "left as it is" in command("keygen", path)
    assert keys.public_text(keys.public_bytes(keys.read_key(path))) == public[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_members_file_reads_however_it_was_saved(public, encoding, tmp_path):
    first, second = public
    lines = ["# Ours", "", f'Zürich;"{first}"', f"\t{second.upper()}  # the clinic", first]
    (tmp_path / "members").write_bytes("\r\n".join(lines).encode(encoding))
    assert set(map(keys.public_text, keys.read_members(tmp_path / "members"))) == set(public)


def test_a_bad_line_is_named_and_no_key_is_shown(public, tmp_path):
    secret, key = (tmp_path / "a.key").read_text().split()[-1], public[0]
    for line, cause in [
        (key[:-1], "cut short"),
        (key[:20] + "ab"[key[20] == "a"] + key[21:], "mistyped"),
        (secret, "secret key"),
        ("ssh-ed25519 AAAA", "must hold one key"),
    ]:
        (tmp_path / "members").write_text(f"{public[1]}\n{line}\n")
        with pytest.raises(keys.KeyFileError, match=f"Line 2 .*{cause}") as raised:
            keys.read_members(tmp_path / "members")
        assert secret[13:] not in str(raised.value)
    (tmp_path / "public").write_text(key)
    with pytest.raises(keys.KeyFileError, match="mvu-secret-1-"):
        keys.read_key(tmp_path / "public")


def test_plan_compares_both_ways(command):
    sizes = "--epsilon", 1, "--dimension", 40_000, "--clients", 10, "--examples", 6000
    plan = command("plan", *sizes, "--accountant", "tight", "--secure-sum", "--json")
    rows = {row["mechanism"]: row for row in plan["mechanisms"]}
    ratio = rows["secure-sum"]["squared_error"] / rows["gaussian"]["squared_error"]
    assert 1 < 9 * ratio < 1.05
    assert rows["secure-sum"]["bytes_per_report"] == 40_040
    assert plan["run_config"]["mvu-secure-sum"] is True
    assert "at most 1 client sides with the server" in plan["verdict"]


def follow_the_advice(refusal):
    subprocess.run(str(refusal.value).split("Run: ")[1].splitlines()[0], shell=True, check=True)


@pytest.mark.parametrize("mode", [0o640, 0o604, 0o620])
def test_a_key_that_others_can_use_is_refused_with_the_cure(mode, tmp_path):
    path = tmp_path / "the site's key"
    public = keys.write_new_key(path)
    path.chmod(mode)
    with pytest.raises(keys.KeyFileError, match="chmod 600") as refusal:
        keys.read_key(path)
    follow_the_advice(refusal)
    assert keys.public_text(keys.public_bytes(keys.read_key(path))) == public


@pytest.mark.parametrize("name", ["authority.pem", "server.pem"])
def test_so_is_a_federations(name, tmp_path):
    folder = Federation.create(tmp_path / "federation", "localhost", 9092).folder
    (folder / name).chmod(0o644)
    with pytest.raises(ValueError, match=f"chmod 600 .*{name}") as refusal:
        Federation(folder)
    follow_the_advice(refusal)
    assert Federation(folder).invitation.port == 9092


def test_no_key_is_written_to_a_disk_that_keeps_no_modes(command, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_RIGHTS_OF_OTHERS", 0o777)  # So every mode counts as open.
    assert "keeps no file modes" in command("keygen", tmp_path / "key")
    with pytest.raises(ValueError, match="keeps no file modes"):
        Federation.create(tmp_path / "federation", "localhost", 9092)
    assert not list(tmp_path.iterdir())


def test_windows_which_shows_every_file_as_open_is_told_where_keys_belong(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="win32"))
    (tmp_path / "key").touch()
    (tmp_path / "key").chmod(0o666)
    files.require_private(tmp_path / "key")
    assert "under your user profile" in caplog.text
