"""The cross-silo app without noise, which a comparison takes as its baseline."""

import importlib
import json

from flwr_mvu import LocalGrid
from flwr_mvu.cli.ready_apps import prepare


def test_a_short_run_without_noise_does_not_overshoot(tmp_path, monkeypatch):
    """Three rounds leave none for centring. The longest step would then score about 0.5."""
    settings = ["num-nodes=2", "mvu-rounds=3", "mvu-mechanism=none"]
    path, config = prepare("cross_silo", settings, "mlxtend", tmp_path)
    monkeypatch.syspath_prepend(path)
    client, server = (
        importlib.import_module(f"cross_silo.{side}_app").app for side in ("client", "server")
    )
    LocalGrid(client, 2, config).run_app(server)
    saved = json.loads((tmp_path / "metrics.json").read_text())
    assert saved["accuracy"] > 0.8
    first, *_, last = (each["mvu-download-bytes"] for each in saved["rounds"])
    assert first > 0
    assert last < 2 * saved["model_bytes"] / 3
