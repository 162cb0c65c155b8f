"""A mechanism that is given in code has statistics, sampling and secure sums, or is refused."""

import numpy as np
import pytest
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

import flwr_mvu
from flwr_mvu import (
    Budget,
    DiscreteGaussianMechanism,
    GaussianMechanism,
    MVUMechanism,
    MVUMod,
    MVUStrategy,
    SignMechanism,
)
from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.accounting.spend import total_cost
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.mechanisms.masking.keys import write_new_key
from flwr_mvu.plans.own_mechanism import OwnMechanism
from tests.flower.fakes import Grid, context, never_called, record, request
from tests.flower.studies import MODEL, gradient, log_odds, pairs, patients

SILO = {"adjacency": "add-remove", "batch_size": 20}
SHARES = {"mvu-statistics-share": 0.2, "mvu-evaluation-share": 0.2}
SAMPLED = {"mvu-sample-rate": 0.7}
SECURE = {"mvu-secure-sum": True}
TIGHT = Budget(3.0, accountant="tight")
PLANNED = 4
ROUNDS = 12
PADDING = {"unused": np.zeros(2000)}
"""One-bit letters come close to Gaussian noise only where there are many."""


def padded_gradient(weights, row):
    return gradient(weights, row) | PADDING


def app_for(mechanism, budget):
    app = ClientApp(mods=[MVUMod(mechanism, budget)])
    table = patients(0, rows=20)
    app.query()(lambda message, _: flwr_mvu.example_statistics_reply(message, table))
    app.train()(
        lambda message, _: flwr_mvu.example_gradients_reply(message, padded_gradient, pairs(table))
    )
    app.evaluate()(
        lambda message, _: flwr_mvu.example_evaluation_reply(message, log_odds, pairs(table))
    )
    return app


def real_nodes(app, config, folder):
    """Return a grid of three nodes with ledgers and pinned keys. The mod's budget limits them."""
    grid = Grid([app] * 3, config)
    keys = [folder / f"{place}.key" for place in range(3)]
    (folder / "members").write_text("\n".join(map(write_new_key, keys)))
    for node, key in zip(grid.contexts.values(), keys, strict=True):
        node.node_config = {
            "mvu-ledger": str(key.with_suffix(".db")),
            "mvu-key": str(key),
            "mvu-members": str(folder / "members"),
        }
    return grid


def run(mechanism, budget, config, folder):
    """Return the server's last metrics, and a node's entries by their share."""
    has_shares = "mvu-statistics-share" in config
    inner = FedAvg(fraction_evaluate=float(has_shares))
    strategy = MVUStrategy.from_run_config(inner, config, mechanism=mechanism, budget=budget)
    grid = real_nodes(app_for(mechanism, budget), config, folder)
    if has_shares:
        assert strategy.statistics(grid, {"age": flwr_mvu.Number(0, 110)}).nodes == 3
    result = strategy.start(grid, record(PADDING | MODEL), ROUNDS)
    by_round = result.evaluate_metrics_clientapp if has_shares else result.train_metrics_clientapp
    entries = {scheme.share: entry for scheme, entry in read_ledger(folder / "0.db")[""].items()}
    return by_round[max(by_round)], entries


@pytest.mark.parametrize("accountant", ["rdp", "tight"])
@pytest.mark.parametrize(
    ("kind", "config"),
    [
        (GaussianMechanism, {}),
        (GaussianMechanism, SHARES),
        (SignMechanism, SHARES),
        (GaussianMechanism, SAMPLED),
        (MVUMechanism, SHARES | SAMPLED),
        (DiscreteGaussianMechanism, SECURE),
        (GaussianMechanism, SECURE | SHARES | SAMPLED),
    ],
)
def test_the_server_states_what_the_ledger_holds(kind, config, accountant, tmp_path):
    budget = Budget(3.0, accountant=accountant)
    mechanism = kind.for_budget(budget, reports=PLANNED, **SILO)
    stated, entries = run(mechanism, budget, config, tmp_path)

    spent = total_cost(entries.values()).epsilon(budget.delta, accountant)
    assert stated["mvu-epsilon"] == pytest.approx(spent, rel=1e-9)
    assert 1.5 < spent <= 3
    assert entries.keys() == (
        {"statistics", "training", "evaluation"} if config.keys() & SHARES else {"training"}
    )
    trained_with = entries["training"].scheme.mechanism
    assert trained_with.startswith("SecureSum" if "mvu-secure-sum" in config else kind.__name__)
    assert repr(mechanism).partition("(")[2].partition(", clip_norm")[0] in trained_with
    assert ("sample_rate=0.7" in trained_with) == ("mvu-sample-rate" in config)


def test_a_sample_buys_more_reports_of_the_same_noise(tmp_path):
    budget = Budget(3.0)
    mechanism = GaussianMechanism.for_budget(budget, reports=PLANNED, **SILO)
    fingerprint = mechanism.fingerprint
    _, entries = run(mechanism, budget, SAMPLED, tmp_path)
    assert entries["training"].reports > PLANNED

    plan = terms_from(run_settings(SAMPLED), own=OwnMechanism(mechanism, budget))
    assert plan.mechanism.fingerprint != fingerprint
    assert plan.mechanism.noise_multiplier == mechanism.noise_multiplier
    assert mechanism.sample_rate == 1


@pytest.mark.parametrize(
    ("mechanism", "budget", "config", "cause"),
    [
        (MVUMechanism.for_budget(Budget(3), **SILO), Budget(3), SECURE, "cannot be spread"),
        (SignMechanism(9.0, **SILO), Budget(3), SECURE, "cannot be spread"),
        (GaussianMechanism(9.0), Budget(3), SAMPLED, "add-remove"),
        (GaussianMechanism(9.0, **SILO), Budget(3, 0), SAMPLED, "delta above 0"),
        (GaussianMechanism(9.0, **SILO), None, SHARES, "shares of a budget"),
        (GaussianMechanism.for_budget(Budget(3), **SILO), Budget(3), SHARES, "Not one report"),
        (MVUMechanism.for_budget(TIGHT, 4, **SILO), TIGHT, SHARES, 'accountant="rdp"'),
    ],
)
def test_what_is_not_sound_for_a_mechanism_is_refused_with_the_cause(
    mechanism, budget, config, cause, tmp_path
):
    ledger = tmp_path / "spend.db"
    mod = MVUMod(mechanism, budget, ledger=ledger)
    assert cause in mod(request(), context(run_config=config), never_called).error.reason
    assert not ledger.exists()


def test_a_run_config_cannot_spread_a_real_nodes_noise_without_its_operators_keys():
    mod = MVUMod(GaussianMechanism(9.0))
    where = context(run_config=SECURE, mvu_epsilon=3.0)
    assert "only with mvu-key" in mod(request(), where, never_called).error.reason


def test_mvu_in_code_has_statistics_where_any_model_would_fit_after_them(tmp_path):
    budget = Budget(3.0)
    mechanism = MVUMechanism.for_budget(budget, reports=ROUNDS, **SILO)
    stated, entries = run(mechanism, budget, SHARES, tmp_path)
    assert entries.keys() == {"statistics", "training", "evaluation"}
    assert stated["mvu-epsilon"] == pytest.approx(total_cost(entries.values()).epsilon(1e-5))


def test_no_statistics_are_spent_if_a_small_model_could_not_train_after_them(tmp_path):
    mechanism = MVUMechanism.for_budget(TIGHT, reports=PLANNED, **SILO)
    with pytest.raises(ValueError, match="No node's filter would pass"):
        run(mechanism, TIGHT, SHARES, tmp_path)
    assert not list(tmp_path.glob("*.db"))


def test_a_run_whose_training_would_leave_no_room_for_its_evaluation_spends_nothing(tmp_path):
    budget = Budget(3.0)
    mechanism = GaussianMechanism.for_budget(budget, reports=20, **SILO)
    grid = real_nodes(app_for(mechanism, budget), {}, tmp_path)
    MVUStrategy(FedAvg(fraction_evaluate=0.0), mechanism, budget).start(
        grid, record(PADDING | MODEL), 8
    )
    for node in grid.contexts.values():
        node.run_config = node.run_config | SHARES
    strategy = MVUStrategy.from_run_config(FedAvg(), SHARES, mechanism=mechanism, budget=budget)
    with pytest.raises(RuntimeError, match="nothing was spent"):
        strategy.statistics(grid, {"age": flwr_mvu.Number(0, 110)})
    assert [entry.reports for entry in read_ledger(tmp_path / "0.db")[""].values()] == [8]


@pytest.mark.parametrize("config", [SAMPLED, SECURE])
def test_a_run_config_cannot_replace_a_mechanisms_own_sample_rate(config):
    mechanism = GaussianMechanism(9.0, **SILO)
    mechanism.sample_rate = 0.01
    with pytest.raises(ValueError, match="a sample rate of its own"):
        terms_from(run_settings(config), own=OwnMechanism(mechanism, Budget(3.0)))
