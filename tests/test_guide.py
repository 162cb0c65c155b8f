"""The guide's code and settings, run as they stand."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import joblib
import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score

from experiments.training.whole_app import run_here
from tests.flower.fakes import Grid, context
from tests.flower.studies import patients

ROOT = Path(__file__).parents[1]
GUIDE = (ROOT / "docs/guide.md").read_text("utf-8")
BLOCKS = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)
TORCH_CLIENT, SERVER, SPLIT, FOLDERS, WEIGHTS, GRAPHS, LIGHTNING, NO_TARGET = BLOCKS[:8]
NUMPY_CLIENT, LORA, FEATURES = BLOCKS[8:]
X, Y = load_digits(return_X_y=True)
X = (X / 8 - 0.5).astype(np.float32)


def load_table(where):
    share = slice(where.node_config["partition-id"], 1500, 2)
    return X[share], Y[share]


def load_data(where):
    rows = [{"img": x, "label": y} for x, y in zip(*load_table(where), strict=True)]
    return torch.utils.data.DataLoader(rows, 32)


@pytest.mark.parametrize("client", [TORCH_CLIENT, NUMPY_CLIENT], ids=["torch", "numpy"])
def test_the_guides_apps_learn(client):
    [toml] = re.findall(r"```toml\n(.*?)```", GUIDE, re.DOTALL)
    config, results, apps = tomllib.loads(toml)["tool"]["flwr"]["app"]["config"], [], []
    for code in (client, SERVER):
        names = {"Net": lambda: torch.nn.Linear(64, 10), "save": results.append}
        names |= {"load_data": load_data, "load_table": load_table}
        exec(code, names)
        apps.append(names["app"])
    apps[1](Grid([apps[0]] * 2, config), context(run_config=config))
    weight, bias = results[0].arrays.to_numpy_ndarrays()
    assert ((X[1500:] @ weight.T + bias).argmax(axis=1) == Y[1500:]).mean() > 0.7
    assert 2.94 <= results[0].train_metrics_clientapp[30]["mvu-epsilon"] <= 3


def test_the_guides_split_keeps_inputs_and_labels_together():
    names = {"X": X, "y": Y, "record_numbers": Y, "PUBLIC_MEANS": 0, "PUBLIC_DEVIATIONS": 1}
    exec(SPLIT, names)
    assert np.array_equal(names["X_test"], X[np.isin(Y, names["y_test"])])
    assert 0 < len(names["y_test"]) < len(Y)


def test_the_guides_pretrained_recipes(tiny_encoder, tmp_path):
    import datasets
    import transformers

    exec(LORA, names := {"MODEL_NAME": tiny_encoder})
    assert all(re.search("lora_|classifier|mvu-frozen", name) for name in names["first_arrays"])
    assert len(names["first_arrays"]) == 7
    names = {"torch": torch, "FOLDER": str(tmp_path)}
    names["tokenizer"] = transformers.AutoTokenizer.from_pretrained(tiny_encoder)
    names["backbone"] = transformers.AutoModel.from_pretrained(tiny_encoder)
    names["dataset"] = datasets.Dataset.from_dict(
        {"text": ["left hand", "injury"], "label": [0, 1]}
    )
    exec(FEATURES, names)
    row = datasets.load_from_disk(tmp_path)[1]
    assert (row["features"].shape, int(row["label"])) == ((32,), 1)


def test_the_study_of_the_analysis_page(capsys):
    """Its AUC is 0.85, and has a deviation of 0.02."""
    page, apps = (ROOT / "docs/analysis.md").read_text("utf-8"), []
    [toml] = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    config = tomllib.loads(toml)["tool"]["flwr"]["app"]["config"]
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:2]:
        names = {"load_table": lambda where: patients(where.node_config["partition-id"], 1500)}
        exec(code, names)
        apps.append(names["app"])
    apps[1](Grid([apps[0]] * 3, config), context(run_config=config))
    assert float(capsys.readouterr().out.split()[-3]) > 0.72


def test_the_lora_example_starts_to_learn(tiny_encoder, capsys):
    """Chance is one in 22."""
    folder = ROOT / "examples/lora_text"
    config = tomllib.loads((folder / "pyproject.toml").read_text("utf-8"))["tool"]["flwr"]["app"]
    run_here(folder, config["config"] | {"model": tiny_encoder, "num-server-rounds": 4}, 5)
    assert float(capsys.readouterr().out.split()[-1]) > 0.07


def test_the_table_example_learns_where_torch_cannot_be_imported():
    code = """
import sys, tomllib
class NoTorch:
    def find_spec(self, name, *_):
        if name == "torch":
            raise ModuleNotFoundError(name=name)
sys.meta_path.insert(0, NoTorch())
sys.path.append("examples/sklearn_table")
from sklearn_table import client_app, server_app
from tests.flower.fakes import Grid, context
with open("examples/sklearn_table/pyproject.toml", "rb") as file:
    config = tomllib.load(file)["tool"]["flwr"]["app"]["config"]
grid = Grid([client_app.app] * 5, config)
for node in grid.contexts.values():
    node.node_config["num-partitions"] = 5
server_app.app(grid, context(run_config=config))
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) > 0.75


def test_the_scikit_learn_recipe_gives_a_pipeline(tmp_path, capsys):
    """One node's file has a cell that is no number. The AUC is 0.85."""
    page = (ROOT / "docs/scikit-learn.md").read_text("utf-8")
    [code], [toml] = (re.findall(rf"```{k}\n(.*?)```", page, re.DOTALL) for k in ("python", "toml"))
    config = tomllib.loads(toml)["tool"]["flwr"]["app"]["config"] | {"output": f"{tmp_path}/model"}
    exec(code, names := {})
    grid = Grid([names["client"]] * 3, config)
    for number, node in enumerate(grid.contexts.values()):
        patients(number, 1200).to_csv(path := tmp_path / f"{number}.csv", index=False)
        node.node_config["data"] = str(path)
    path.write_text(path.read_text() + "x,old\n")
    names["server"](grid, context(run_config=config))
    fresh, model = patients(9, 3000), joblib.load(config["output"])
    exact = roc_auc_score(fresh["ill"], model.predict_proba(fresh[["age", "dose"]].values)[:, 1])
    assert exact > 0.8
    assert float(capsys.readouterr().out.split()[-1]) == pytest.approx(exact, abs=0.15)
