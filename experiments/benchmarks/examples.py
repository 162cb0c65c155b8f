"""The apps in examples/, started by `flwr run`, with privacy and without."""

import re
import shutil
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from experiments.benchmarks import lora_peer
from experiments.support.jobs import Job, JobRunner
from experiments.support.results import RESULTS, Row, read_rows, save_rows
from flwr_mvu.deploy.coordinator.simulation import Simulation

EXAMPLES = RESULTS.parent / "examples"
NAMES = ("sklearn_table", "torch_cnn", "lora_text")
_NODES = 5
_OURS = "flwr-mvu"
_PLAIN = "No privacy"
_PEER = "Opacus"
_ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
_CAUSAL = {
    "model": "distilbert/distilgpt2",
    "causal": True,
    "num-server-rounds": 12,
    "mvu-sample-rate": 0.02,
}
_SCORE = re.compile(r"(?:First|Final) (accuracy|loss): ([\d.]+)")


def compare(only: str = "") -> None:
    """Write examples.csv. An interrupted comparison resumes.

    With `only`, the other examples keep their rows.
    """
    jobs: list[Job] = [(name, method, {}) for name in NAMES for method in (_OURS, _PLAIN)]
    jobs += [("lora_text", _PEER, {}), ("lora_text", _OURS, _CAUSAL)]
    chosen = {index: job for index, job in enumerate(jobs) if only in job[0]}
    runner = JobRunner.cached_in("example-jobs", workers=1)
    results = runner.run("Examples", row_of, list(chosen.values()))
    rows = dict(enumerate(read_rows(RESULTS / "examples.csv"))) if only else {}
    rows.update(zip(chosen, results, strict=True))
    save_rows(RESULTS / "examples.csv", list(rows.values()), show=True)


def accuracy(name: str, **config: Any) -> float:
    """Run an example, and return the accuracy that it prints, in percent."""
    *_, (_, final) = _SCORE.findall(_run_log(name, config, private=True))
    return 100 * float(final)


def row_of(name: str, method: str, config: dict[str, Any]) -> Row:
    """Run an example by one method, and return the scores that it prints."""
    if name == "lora_text":
        _download(config.get("model", _ENCODER))
    if method == _PEER:
        printed = f"Final {lora_peer.final_score(EXAMPLES / name, _NODES)}"
    else:
        printed = _run_log(name, config, private=method == _OURS)
    scores = _SCORE.findall(printed)
    measure, final = scores[-1]
    _, first = scores[0]
    return {
        "example": name,
        "method": method,
        "score": measure,
        "first": round(float(first), 4) if len(scores) > 1 else "",
        "final": round(float(final), 4),
    }


def _download(model: str) -> None:
    """Put a model into Hugging Face's cache, as the runs themselves are offline."""
    from transformers import AutoModel, AutoTokenizer

    AutoModel.from_pretrained(model)
    AutoTokenizer.from_pretrained(model)


def _run_log(name: str, config: dict[str, Any], *, private: bool) -> str:
    """Run a copy of an example, and return the server's log."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        app = Path(shutil.copytree(EXAMPLES / name, folder / name))
        project = tomllib.loads((app / "pyproject.toml").read_text("utf-8"))
        settings = project["tool"]["flwr"]["app"]
        if not private:
            settings["components"] = {
                "serverapp": f"{name}.plain:server",
                "clientapp": f"{name}.plain:client",
            }
            (app / "pyproject.toml").write_text(tomli_w.dumps(project), "utf-8")
        if "output" in settings["config"]:
            config = config | {"output": str(app / "best.pt")}
        with Simulation(folder) as flower:
            flower.run(app, _NODES, config)
        return (folder / "run.log").read_text("utf-8")
