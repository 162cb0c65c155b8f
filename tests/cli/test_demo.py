import tomllib

import pytest
from rich.text import Text

from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.live_report import live_report
from flwr_mvu.cli.ready_apps import prepare


def test_the_help_lists_every_ready_app(command):
    text = Text.from_ansi(command("demo", "--help")).plain
    apps = [path.parent.name for path in bundled("strategies").glob("*/pyproject.toml")]
    assert len(apps) == 3
    assert all(app in text for app in apps)


def test_the_study_demo_writes_its_analyses_and_asks_for_a_secure_sum(tmp_path):
    app, config = prepare("study", ["mvu-epsilon=2"], "", tmp_path)
    project = tomllib.loads((app / "pyproject.toml").read_text("utf-8"))
    written = project["tool"]["flwr"]["app"]["config"]
    assert app == tmp_path / "app"
    assert list(written["analyses"]) == ["baseline", "use"]
    assert written["mvu-secure-sum"] is config["mvu-secure-sum"] is True
    assert config["mvu-epsilon"] == 2


@pytest.mark.parametrize("everything", [False, True])
def test_the_live_report_adds_up_the_upload_and_shows_a_warning_once(everything, capsys):
    spend = "INFO : {'mvu-epsilon': 0.5, 'mvu-upload-bytes': 600, 'mvu-download-bytes': 900}"
    warning = "WARNING : flwr-mvu: too noisy"
    with live_report(everything=everything) as read:
        for line in ("INFO : [ROUND 2/9]", spend, spend, warning, warning, "the app's own"):
            read(line)
        read("INFO : Server evaluation: {'accuracy': 0.25}")
    printed = capsys.readouterr().out
    assert "round    2  accuracy  25.0%  epsilon  0.50  uploaded 1,200 bytes" in printed
    assert "bytes, downloaded 1,800" in printed
    assert printed.count("too noisy") == 1
    assert ("the app's own" in printed) == everything
