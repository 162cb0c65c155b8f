"""A small app in a folder, and the command that compares it."""

import csv
import sys
from pathlib import Path

import pytest

from flwr_mvu import cli

PROJECT = """\
[project]
name = "small"
version = "0.1.0"

[tool.flwr.app]
publisher = "local"
components = { serverapp = "small:server", clientapp = "small:client" }

[tool.flwr.app.config]
num-server-rounds = 2
mvu-epsilon = 5.0
mvu-examples = 20
"""
CODE = """\
import os
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, MetricRecord
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from flwr_mvu import *

client = ClientApp(mods=[MVUMod()])
server = ServerApp()


@client.train()
def train(message, context):
    return example_gradients_reply(message, gradient, np.ones((20, 1000)))


def gradient(weights, example):
    return {"0": weights["0"] - example}


@server.main()
def main(grid, context):
    config = context.run_config
    extra = {}
    # Before
    def evaluate(number, arrays):
        return MetricRecord({"accuracy": float(np.mean(arrays["0"].numpy() > 0)), **extra})

    strategy = MVUStrategy.from_run_config(FedAutoStep(fraction_evaluate=0.0), config)
    strategy.start(grid, ArrayRecord([np.zeros(1000)]), 2, evaluate_fn=evaluate)
"""
OWN_MECHANISM = """\
from flwr_mvu import CustomMechanism


class Normal(CustomMechanism):
    def privatise(self, vector, noise, random):
        return vector + noise * random.normal(len(vector))

    def renyi_bound(self, orders, noise, dimension):
        return orders * (self.sensitivity / noise) ** 2 / 2
"""


def code_with(before="", changes=None):
    """Return the app's code, with lines that its server runs first and with replaced texts."""
    code = CODE.replace("# Before", before.replace("\n", "\n    "))
    for old, new in (changes or {}).items():
        assert old in code
        code = code.replace(old, new)
    return code


def write_app(folder, before="", settings=""):
    folder.mkdir(exist_ok=True)
    (folder / "pyproject.toml").write_text(PROJECT + settings)
    (folder / "small.py").write_text(code_with(before))
    return folder


def read_rows(folder="outputs/compare"):
    with Path(folder, "compare.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def compare(arguments):
    """Run the command in this process, and return its exit status or its error."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:  # noqa: PT012
        patch.setattr(sys, "argv", ["flwr-mvu", "compare", *arguments.split()])
        cli.main()
    return stop.value.code
