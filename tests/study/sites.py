"""Small made-up sites, and the study app on them inside this process."""

import csv
import json
from collections import Counter
from pathlib import Path

import numpy as np

from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.accounting.spend import total_cost
from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.ready_apps import app_config
from flwr_mvu.mechanisms.masking.keys import write_new_key
from flwr_mvu.study.client_app import app as client
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.server_app import app as server
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site.table import read_site
from tests.flower.fakes import Grid, context

COLUMNS = {"age": "0 to 100", "ward": "a, b, c", "ill": "no, yes", "cost": "0 to 400"}
READING = {
    "format": "csv",
    "encoding": "utf-8",
    "separator": ",",
    "header": 1,
    "decimal": ".",
    "ids": "exact",
    "multiline": False,
    "short-rows": "skip",
    "repeated-header": "skip",
}
"""Of the files that `write` makes."""
FILES = ("metrics.json", "model.json", "predict.py", "prediction.csv", "report.html")


def config(label="ill", columns=COLUMNS, **settings):
    found = app_config(bundled("strategies") / "study", [])
    del found["columns"]
    found |= {f"columns.{name}": text for name, text in columns.items()}
    return (
        found
        | {"label": label, "person": "id"}
        | {k.replace("_", "-"): v for k, v in settings.items()}
    )


def visits(seed, persons=1000):
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(persons), rng.integers(1, 4, persons))
    age = rng.uniform(20, 80, persons)[ids].round(1)
    ward = np.digitize(age + rng.normal(0, 8, len(ids)), [40, 60])
    ill = rng.logistic(size=len(ids)) < (age - 50) / 10
    cost = (100 + 2 * age + 30 * ill + rng.normal(0, 15, len(ids))).round(2)
    columns = (
        [f"p{n}" for n in ids],
        age,
        np.array(list("abc"))[ward],
        np.where(ill, "yes", "no"),
        cost,
    )
    return [list(map(str, row)) for row in zip(*columns, strict=True)]


def write(path, rows, headings=("id", *COLUMNS)):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([headings, *rows])
    return path


def read(path, label="ill", columns=COLUMNS, declared=(), **options):
    study = Study.from_config(config(label, columns) | dict(declared))
    return study, read_site(FileSettings.from_config(path, {"person": "id"} | options), study)


def read_for_prediction(*arguments, **options):
    study, site = read(*arguments, **options)
    return study.prediction, site


class Federation:
    """Real nodes, each with a file, a limit and a ledger."""

    def __init__(self, folder, sites=2, persons=1000, limit=8.0, **settings):
        self.output = folder / "out"
        self.runs = 0
        self.files = [write(folder / f"{n}.csv", visits(n, persons)) for n in range(sites)]
        self.ledgers = [folder / f"{n}.db" for n in range(sites)]
        usual = {
            "output": str(self.output),
            "num_nodes": sites,
            "mvu_epsilon": 8.0,
            "mvu_rounds": 10,
        }
        self.config = config(**usual | settings)
        self.nodes = [
            {"data": str(file), "person": "id", "mvu-epsilon": limit, "mvu-unit": "person"}
            | READING
            | {"mvu-ledger": str(ledger), "mvu-block-metrics": True}
            for file, ledger in zip(self.files, self.ledgers, strict=True)
        ]

    def pin_keys(self):
        folder = self.output.parent
        keys = [folder / f"{n}.key" for n in range(len(self.nodes))]
        (folder / "members").write_text("\n".join(map(write_new_key, keys)))
        for node, key in zip(self.nodes, keys, strict=True):
            node |= {"mvu-key": str(key), "mvu-members": str(folder / "members")}
        return self

    def grid(self, node=client, kind=Grid):
        """Each run has new node ids, in another order."""
        self.runs += 1
        grid = kind([], self.config)
        for place, node_config in enumerate(self.nodes):
            number = 10 + (place + self.runs - 1) % (len(self.nodes) + 1)
            own = context(number, self.config)
            grid.contexts[number] = own
            grid.apps[number] = node
            own.node_config = node_config
            own.run_id = self.runs
        return grid

    def run(self, node=client, grid=None):
        server(grid or self.grid(node), context(run_config=self.config))
        return self.results()

    def results(self):
        return json.loads((Path(self.config["output"]) / "metrics.json").read_text())

    def reports(self):
        """Return each ledger's reports, by share."""
        accounts = (read_ledger(p).get("", {}) if p.exists() else {} for p in self.ledgers)
        return [
            Counter(s.share for s, entry in a.items() for _ in range(entry.reports))
            for a in accounts
        ]

    def spent(self):
        costs = (total_cost(read_ledger(path)[""].values()) for path in self.ledgers)
        return max(cost.epsilon(1e-5, "tight") for cost in costs)
