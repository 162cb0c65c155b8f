"""The tight accountant in the node's filter, the server's count and the ledger."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import (
    Budget,
    GaussianMechanism,
    IndexMechanism,
    MVUMechanism,
    MVUMod,
    MVUStrategy,
    cli,
    design_table,
)
from tests.flower.fakes import Grid, add_one, client_app, context, record, request

TIGHT = Budget(4, accountant="tight")
CONFIG = {"mvu-epsilon": 4, "mvu-accountant": "tight", "mvu-rounds": 20}
MODEL = {"w": np.zeros(5000, np.float32)}


def sent(mod, count, run_config=None, **node_config):
    """Each report comes after a restart."""
    replies = (
        mod(request(MODEL), context(7, run_config, **node_config), add_one) for _ in range(count)
    )
    return sum(reply.has_content() for reply in replies)


def shown(path, capsys):
    cli.ledger(path, as_json=True)
    return json.loads(capsys.readouterr().out)["accounts"][0]


@pytest.mark.parametrize("mechanism", ["mvu", "gaussian", "index"])
def test_both_sides_count_alike_and_renyi_is_still_tracked(mechanism, tmp_path, capsys):
    config = CONFIG | {"mvu-mechanism": mechanism}
    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), config)
    apps = [client_app(MVUMod(ledger=tmp_path / "a.db")), client_app(MVUMod())]
    rounds = strategy.start(Grid(apps, config), record(MODEL), 30).train_metrics_clientapp
    assert [each["mvu-payloads"] for each in rounds.values()] == [2] * 20
    assert 3.98 < rounds[20]["mvu-epsilon"] <= 4 < 4.1 < rounds[20]["mvu-renyi-epsilon"]
    account = shown(tmp_path / "a.db", capsys)
    assert (account["accountant"], account["epsilon"], account["renyi_epsilon"]) == (
        "tight",
        rounds[20]["mvu-epsilon"],
        rounds[20]["mvu-renyi-epsilon"],
    )


@pytest.mark.parametrize(("operators", "count"), [(None, 20), ("tight", 20), ("rdp", 17)])
def test_a_nodes_limit_follows_its_first_run_unless_the_operator_says(operators, count, tmp_path):
    limits = {"mvu_epsilon": 4, "mvu_ledger": str(tmp_path / "a.db")}
    limits |= {"mvu_accountant": operators} if operators else {}
    assert sent(MVUMod(), 25, CONFIG, **limits) == count


def test_the_first_report_fixes_the_accountant(tmp_path):
    mechanism = GaussianMechanism.for_budget(TIGHT, 20)
    limits = {"mvu_epsilon": 4, "mvu_ledger": str(tmp_path / "a.db")}
    assert sent(MVUMod(mechanism, Budget(4)), 1, **limits) == 1
    assert sent(MVUMod(mechanism, TIGHT), 25, **limits) == 16


@pytest.mark.parametrize(
    "first", [GaussianMechanism.for_budget(TIGHT, 40), IndexMechanism.for_budget(TIGHT, 40)]
)
def test_other_mechanisms_may_follow_within_the_same_budget(first, tmp_path, capsys):
    path = tmp_path / "a.db"
    later = [MVUMechanism(design_table(0.1, 3, 2)), IndexMechanism(0.1), GaussianMechanism(9)]
    counts = [sent(MVUMod(each, TIGHT, ledger=path), 2) for each in (first, *later)]
    assert counts == [2] * 4
    assert 2 < sent(MVUMod(later[-1], TIGHT, ledger=path), 30) < 30
    assert 3 < shown(path, capsys)["epsilon"] <= 4


def test_the_server_adds_a_ledgers_other_spend_exactly(tmp_path):
    path, earlier = tmp_path / "a.db", GaussianMechanism.for_budget(TIGHT, 4)
    sent(MVUMod(earlier, ledger=path), 2)
    later = GaussianMechanism.for_budget(TIGHT, 2)
    checkpoint, stated = tmp_path / "run.npz", []
    for _ in ("run", "resumed"):
        strategy = MVUStrategy(FedAvg(fraction_evaluate=0.0), later, checkpoint=checkpoint)
        grid = Grid([client_app(MVUMod(later, ledger=path)), client_app(MVUMod(later))])
        result = strategy.start(grid, record(MODEL), 1)
        stated.append(result.train_metrics_clientapp[1]["mvu-epsilon"])
        stated.append(strategy._driver.spending.metrics()["mvu-epsilon"])
    assert stated == pytest.approx([4] * 4)


def test_a_released_ledger_keeps_its_spend_under_the_tight_accountant(tmp_path, capsys):
    path = shutil.copy(Path(__file__).parents[1] / "formats/v1/ledger.db", tmp_path)
    before = shown(path, capsys)
    mod = MVUMod(MVUMechanism.for_budget(Budget(4), 3), TIGHT, ledger=path)
    assert [mod(request(), context(), add_one).has_content() for _ in "12"] == [True, False]
    after = shown(path, capsys)
    assert (before["reports"], after["reports"], after["accountant"]) == (2, 3, "rdp")
    assert before["epsilon"] < 3.9 < after["epsilon"] <= 4
