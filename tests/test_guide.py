"""The manual's code, settings and commands, run as they stand."""

import re
import shlex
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
from flwr_mvu import LocalGrid
from flwr_mvu.cli.new_study import write_study
from flwr_mvu.deploy.adapter import flat_config
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.table import read_site
from tests.compare.apps import read_rows
from tests.flower.fakes import Grid, add_one, context, record
from tests.flower.studies import patients
from tests.study import sites

ROOT = Path(__file__).parents[1]
PAGES_OF_OTHER_TESTS = {"deployment", "tutorial"}
"""tests/processes runs these, and the README's app. tests/per_example runs five of the guide's."""


def blocks(page, language):
    text = (ROOT / f"docs/{page}.md").read_text("utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def run_config(page):
    return flat_config(
        tomllib.loads("".join(blocks(page, "toml")))["tool"]["flwr"]["app"]["config"]
    )


GUIDE = blocks("guide", "python")
TORCH_CLIENT, SERVER, SPLIT, FOLDERS, WEIGHTS, GRAPHS, LIGHTNING, NO_TARGET = GUIDE[:8]
NUMPY_CLIENT, LORA, FEATURES = GUIDE[8:]
X, Y = load_digits(return_X_y=True)
X = (X / 8 - 0.5).astype(np.float32)


def load_table(where):
    share = slice(where.node_config["partition-id"], 1500, 2)
    return X[share], Y[share]


def load_data(where):
    rows = [{"img": x, "label": y} for x, y in zip(*load_table(where), strict=True)]
    return torch.utils.data.DataLoader(rows, 32)


def train_on_digits(client, config):
    """Run the guide's server with two such clients, and return its accuracy and last metrics."""
    results, apps = [], []
    for code in (client, SERVER):
        names = {"Net": lambda: torch.nn.Linear(64, 10), "save": results.append}
        names |= {"load_data": load_data, "load_table": load_table}
        exec(code, names)
        apps.append(names["app"])
    apps[1](Grid([apps[0]] * 2, config), context(run_config=config))
    weight, bias = results[0].arrays.to_numpy_ndarrays()
    accuracy = ((X[1500:] @ weight.T + bias).argmax(axis=1) == Y[1500:]).mean()
    return accuracy, results[0].train_metrics_clientapp[config["num-server-rounds"]]


def test_no_page_has_examples_that_no_test_runs():
    pages = {path.stem for path in ROOT.glob("docs/*.md")}
    with_examples = {page for page in pages if blocks(page, "(?:python|py|sh|toml)")}
    here = {"guide", "analysis", "mechanisms", "paper", "secure-sum", "study", "files", "compare"}
    here.add("devices")
    assert with_examples == here | PAGES_OF_OTHER_TESTS


@pytest.mark.parametrize("client", [TORCH_CLIENT, NUMPY_CLIENT], ids=["torch", "numpy"])
def test_the_guides_apps_learn(client):
    accuracy, metrics = train_on_digits(client, run_config("guide"))
    assert accuracy > 0.7
    assert 2.94 <= metrics["mvu-epsilon"] <= 3


def test_the_settings_of_a_secure_sum_are_all_that_an_app_changes():
    config = run_config("guide") | run_config("secure-sum") | {"num-server-rounds": 2}
    _, metrics = train_on_digits(NUMPY_CLIENT, config)
    assert metrics["mvu-colluders"] == 1
    assert metrics["mvu-epsilon"] <= 3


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
from tests.compare.apps import read_rows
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
    config = run_config("analysis") | {"output": f"{tmp_path}/model"}
    names = {}
    exec("".join(blocks("analysis", "python")), names)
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


def test_the_page_on_devices_runs_as_one_app(capsys):
    """A device has 10 examples on average. This epsilon leaves next to no noise."""
    from templates.devices.data import device_data

    def load_data(partition):
        inputs, labels = device_data(partition)
        return inputs[:, :3], labels

    results = []
    names = {"load_data": load_data, "load_held_out_data": load_data, "save": results.append}
    names["initial_arrays"] = lambda: record({"w": np.eye(3)})
    names["train_locally"] = lambda arrays, *_: record({"w": arrays["w"].numpy() + 0.2})
    names["model"] = lambda weights, x: weights["w"] @ x
    exec("".join(blocks("devices", "python")), names)
    config = run_config("devices") | {"simulated-devices": 300, "num-server-rounds": 2}
    config |= {"mvu-epsilon": 1e4, "mvu-mechanism": "discrete-gaussian"}
    LocalGrid(names["client"], 1, config).run_app(names["server"])
    assert 4 < float(re.search(r"device: ([\d.]+)", capsys.readouterr().out)[1]) < 16
    assert "accuracy" in results[0].evaluate_metrics_clientapp[2]
    assert "mvu-threshold" in results[0].train_metrics_clientapp[2]


def test_a_mechanism_in_code_serves_alone_and_in_an_app():
    names = {}
    exec("".join(blocks("mechanisms", "python")), names)
    assert {len(payload) for payload in names["payloads"]} == {512}
    assert names["mean"].shape == (100_000,)

    @names["client"].train()
    def train(message, where):
        return add_one(message, where)

    grid = Grid([names["client"]] * 2)
    result = names["strategy"].start(grid, record({"weight": np.zeros(1000)}), 1)
    assert result.train_metrics_clientapp[1]["mvu-payloads"] == 2


def test_the_papers_table_estimates_a_mean():
    """The estimate has a deviation of about 1."""
    names = {}
    exec("".join(blocks("paper", "python")), names)
    assert names["estimate"] == pytest.approx(40, abs=7)


def test_the_settings_of_a_study_declare_three_analyses():
    config = sites.config(columns={}) | run_config("study")
    del config["label"]
    assert [each.name for each in Study.from_config(config).analyses] == [
        "baseline",
        "curves",
        "main",
    ]


def run_command(text, folder):
    """Run a command of the manual with this Python, and return what it prints."""
    program, *arguments = shlex.split(text)
    assert program == "flwr-mvu"
    command = [sys.executable, "-m", "flwr_mvu.cli", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("page", "printed"),
    [("guide", "mvu-examples"), ("mechanisms", "signsgd"), ("secure-sum", "mvu-public-1-")],
)
def test_a_pages_command(page, printed, tmp_path):
    [command] = blocks(page, "sh")
    assert printed in run_command(command, tmp_path)


def test_the_readmes_app_is_compared_by_the_pages_command(tmp_path):
    """Chance is one half, and a run at this epsilon reaches about 0.97."""
    for name, language in [("private.py", "python"), ("pyproject.toml", "toml")]:
        [text] = blocks("../README", language)
        (tmp_path / name).write_text(text)
    [command] = blocks("compare", "sh")
    printed = run_command(f"{command} --epsilons 8 --repeats 1", tmp_path)
    rows = read_rows(tmp_path / "outputs/compare")
    assert [row["mechanism"] for row in rows] == ["mvu", "gaussian", "signsgd", "none"]
    assert min(float(row["accuracy"]) for row in rows) > 0.8
    assert "tight accountant" in " ".join(printed.split())


def test_check_prints_the_reading_that_the_page_shows(tmp_path):
    write_study(tmp_path / "visits", "visits")
    [command] = blocks("files", "sh")
    [line] = blocks("files", "text")
    assert line.strip() in " ".join(run_command(command, tmp_path).split())


def test_a_sites_own_headings_codes_and_units_give_the_studys_values(tmp_path):
    export = tmp_path / "export.csv"
    export.write_text(
        "id,Geschlecht,age,weight,temperature,Diagnose,Tod,Letzter Kontakt\n"
        "p1,w,unbekannt,100,212,2024-01-01,,2024-01-31\n"
    )
    columns = {"sex": "male, female", "age": "0 to 100", "weight": "0 to 200"}
    columns |= {"temperature": "0 to 200", "days": "0 to 100"}
    study = Study.from_config(sites.config("sex", columns))
    [settings] = blocks("files", "toml")
    node_config = flat_config(tomllib.loads(settings)["config"]) | {"person": "id"}
    site = read_site(FileSettings.from_config(export, node_config), study)
    row = {name: site.columns[name][0] for name in columns}
    expected = {"sex": 1, "age": np.nan, "weight": 45.36, "temperature": 100, "days": 30}
    assert row == pytest.approx(expected, nan_ok=True)


def test_the_readmes_commands_are_targets_of_the_makefile():
    [commands] = re.findall(r"```sh\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    targets = re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text("utf-8"))
    assert re.findall(r"(?m)^make (\S+)", commands) == ["demo", "test"]
    assert {"demo", "test"} <= set(targets)
