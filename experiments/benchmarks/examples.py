"""The apps in examples/, started by `flwr run`, with privacy and without."""

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from experiments.benchmarks import lora_peer
from experiments.support.jobs import Job, Study
from experiments.support.results import RESULTS, Row, read_rows, save_rows
from flwr_mvu.deploy.coordinator.simulation import Simulation
from flwr_mvu.files import cache_dir

EXAMPLES = RESULTS.parent / "examples"
NAMES = ("sklearn_table", "torch_cnn", "lora_text")
_NODES = 5
_OURS, _PLAIN, _PEER = "flwr-mvu", "No privacy", "Opacus"
_CAUSAL = {"model": "distilbert/distilgpt2", "causal": True, "num-server-rounds": 12}
_CAUSAL |= {"mvu-sample-rate": 0.02}
_SCORE = r"(?:First|Final) (accuracy|loss): ([\d.]+)"


def accuracy(name: str, **config: Any) -> float:
    """Run an example, and return the accuracy that it prints, in percent."""
    return 100 * float(re.findall(_SCORE, _printed(name, True, **config))[-1][1])


def _printed(name: str, private: bool, **config: object) -> str:
    with tempfile.TemporaryDirectory() as folder:
        app = Path(shutil.copytree(EXAMPLES / name, Path(folder) / name))
        text = (app / "pyproject.toml").read_text("utf-8")
        if not private:
            (app / "pyproject.toml").write_text(
                re.sub(r"(\w+)_app:app", r"plain:\1", text), "utf-8"
            )
        if "\noutput" in text:
            config["output"] = str(app / "best.pt")
        with Simulation(Path(folder)) as flower:
            flower.run(app, _NODES, config)
        return (Path(folder) / "run.log").read_text("utf-8")


def row_of(name: str, method: str, config: dict[str, Any]) -> Row:
    if name == "lora_text":  # The runs themselves are offline.
        from transformers import AutoModel, AutoTokenizer

        model = config.get("model", "sentence-transformers/all-MiniLM-L6-v2")
        _ = AutoModel.from_pretrained(model), AutoTokenizer.from_pretrained(model)
    if method == _PEER:
        printed = f"Final {lora_peer.final_score(EXAMPLES / name, _NODES)}"
    else:
        printed = _printed(name, method == _OURS, **config)
    *first, (score, final) = re.findall(_SCORE, printed)
    before, final = round(float(first[0][1]), 4) if first else "", round(float(final), 4)
    return {"example": name, "method": method, "score": score, "first": before, "final": final}


def compare(only: str = "") -> None:
    """Write examples.csv. An interrupted comparison resumes.

    With `only`, the other examples keep their rows.
    """
    jobs: list[Job] = [(name, method, {}) for name in NAMES for method in (_OURS, _PLAIN)]
    jobs += [("lora_text", _PEER, {}), ("lora_text", _OURS, _CAUSAL)]
    study = Study(RESULTS, cache_dir() / "example-jobs", {}, workers=1)
    new = iter(study.run("Examples", row_of, [job for job in jobs if only in job[0]]))
    earlier = read_rows(RESULTS / "examples.csv") if only else []
    rows = [next(new) if only in job[0] else earlier[place] for place, job in enumerate(jobs)]
    save_rows(RESULTS / "examples.csv", rows, show=True)
