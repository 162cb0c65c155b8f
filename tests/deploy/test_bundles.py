import io
import zipfile

import pytest

from flwr_mvu.deploy import adapter, bundles
from flwr_mvu.deploy.bundles import Bundle
from tests.deploy.helpers import STUDY, raw_app


def rezipped(content, more, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(content), "a", method) as archive:
        for name, data in more.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def test_the_id_covers_each_byte_and_each_setting_and_nothing_else(tmp_path):
    app, mark = raw_app(tmp_path)
    first = Bundle.build(app, {})
    assert first.id == Bundle.build(app, {}).id == Bundle.build(app, {"rate": 1}).id
    others = [Bundle.build(app, {"rate": value}) for value in (2, 1.0, True, "1")]
    with (app / "raw_client.py").open("a") as file:
        file.write(" ")
    assert len({each.id for each in [first, *others, Bundle.build(app, {})]}) == 6
    assert not mark.exists()


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        *((name, "not a plain path") for name in ("../a.py", "/a.py", "C:a.py", "a\\b.py")),
        *((name, "not a plain path") for name in ("a\x1b[2K.py", "./a.py", "a//b.py")),
        ("pyproject.toml", "two files of one name"),
        ("__pycache__/a.cpython-311.pyc", "compiled code"),
    ],
)
def test_a_bundle_that_could_mislead_its_reader_is_refused(name, cause):
    with pytest.raises(ValueError, match=cause):
        Bundle.read(rezipped(Bundle.build(STUDY, {}).content, {name: "x"}), {})


def test_what_is_too_large_or_no_app_is_refused(monkeypatch):
    content = Bundle.build(STUDY, {}).content
    monkeypatch.setattr(bundles, "MAX_UNPACKED_BYTES", 10**5)
    project = Bundle.read(content, {}).files()["pyproject.toml"]
    agent = project.replace(b"serverapp =", b"agentapp =")
    for bad, overrides, cause in [
        (rezipped(content, {"a.py": bytes(10**5)}), {}, "unpacks to more"),
        (rezipped(content, {"a.py": "x"}, zipfile.ZIP_BZIP2), {}, "not compressed as"),
        (rezipped(b"", {"pyproject.toml": agent}), {}, "AgentApp"),
        (bytes(bundles.MAX_BUNDLE_BYTES + 1), {}, "more than 10,485,760"),
        (b"not a zip", {}, "cannot be used"),
        (content, {"other": 1}, "'other' is not in"),
        (content, {"output": "x" * 2**20}, "settings have more"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Bundle.read(bad, overrides)


def test_a_flower_that_differs_is_named_at_start_up(monkeypatch):
    assert adapter.check_flower() == ""
    monkeypatch.delattr(adapter.FleetHttpClient, "GetFab")
    with pytest.raises(ValueError, match=r"Flower 1\.\d+.* differs .*GetFab.*pip install"):
        adapter.check_flower()
