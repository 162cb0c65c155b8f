"""A ledger and a checkpoint that stopped in mid-pass, under the first rule for batches.

They hold two rounds of `train`. Never regenerate them.
"""

import hashlib
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import MVUMod, MVUStrategy, example_gradients_reply
from flwr_mvu.accounting.ledger import read_ledger
from tests.flower.fakes import Grid, client_app, record

STORED = Path(__file__).parent / "first-batch-rule"
IDS = [f"{number:04}" for number in range(1, 41)]
CONFIG = {"mvu-epsilon": 4.0, "mvu-reports": 3, "mvu-batches": 4, "mvu-examples": 4000}
CONFIG["mvu-mechanism"] = "gaussian"


def train(folder, rounds, checkpoint):
    """Return the stated epsilons, and the ids that were used."""
    config = CONFIG | {"mvu-checkpoint": str(folder / checkpoint)}

    class Rows(list):
        def __getitem__(self, row):
            with (folder / "used").open("a") as used:  # The library would undo a list's change.
                print(IDS[row], file=used)
            return 0

    def handler(message, _):
        return example_gradients_reply(message, lambda *_: {"w": np.ones(3)}, Rows(IDS), IDS)

    grid = Grid([client_app(MVUMod(), handler=handler)], config)
    grid.contexts[10].node_config |= {"mvu-epsilon": 4.0, "mvu-adjacency": "add-remove"}
    grid.contexts[10].node_config["mvu-ledger"] = str(folder / "ledger.db")
    inner = FedAvg(fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=1)
    strategy = MVUStrategy.from_run_config(inner, config)
    result = strategy.start(grid, record({"w": np.zeros(3)}), rounds)
    stated = [each["mvu-epsilon"] for each in result.train_metrics_clientapp.values()]
    return stated, (folder / "used").read_text().split()


def used_under_the_first_rule():
    digests = {each: hashlib.sha256(each.encode()).digest() for each in IDS}
    return [each for each in IDS if int.from_bytes(digests[each][:8]) % 4 < 2]


@pytest.mark.parametrize(
    ("checkpoint", "rounds", "passes"),
    [("checkpoint.npz", 3, 2), ("checkpoint.npz", 12, 3), ("new.npz", 2, 2), ("new.npz", 8, 3)],
)
def test_no_record_reports_more_often_than_is_charged(checkpoint, rounds, passes, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    stated, used = train(tmp_path, rounds, checkpoint)
    [entry] = read_ledger(tmp_path / "ledger.db")[""].values()
    assert max(Counter(used_under_the_first_rule() + used).values()) == passes
    assert entry.spent.rho == pytest.approx(passes * entry.cost.rho)
    assert entry.spent.epsilon(1e-5, entry.accountant) <= stated[-1] <= 4


def test_a_pass_under_the_present_rule_goes_on_where_it_was(tmp_path):
    train(tmp_path, 2, "checkpoint.npz")
    used = train(tmp_path, 4, "checkpoint.npz")[1]
    [entry] = read_ledger(tmp_path / "ledger.db")[""].values()
    assert (sorted(used), entry.reports) == (IDS, 4)
