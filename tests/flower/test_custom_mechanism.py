"""A subclass runs by name in a simulation and in code anywhere, and is charged by its own bound."""

import json

import dp_accounting
import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg
from typer.testing import CliRunner

import flwr_mvu
from flwr_mvu import Budget, GaussianMechanism, LocalGrid, MVUMod, MVUStrategy
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.cli import app as commands
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.mechanisms.by_name import name_of
from flwr_mvu.mechanisms.custom import SUBCLASSES
from tests.flower.fakes import TOY, add_one, client_app, numpy, payloads, record
from tests.flower.studies import MODEL
from tests.flower.test_baseline import (
    CLIPPED_MEAN,
    SHARES,
    assert_free_refusal,
    moves_by_its_update,
    reply_under_a_local_grid,
    silos,
    train_clients,
)
from tests.mechanisms.subclasses import OwnLaplace, OwnNormal, OwnSigns, variant

BY_NAME = {"mvu-mechanism": "OwnNormal", "mvu-epsilon": 3.0, "mvu-rounds": 3}
SILO = {"adjacency": "add-remove", "batch_size": 30}


def limited(folder, **more):
    return {"mvu-epsilon": 3.0, "mvu-ledger": str(folder / "spend.db"), **more}


@pytest.mark.parametrize(("nodes", "more"), [(4, {}), (1, {"mvu-devices": 4})])
def test_a_subclass_trains_by_name(nodes, more):
    config = BY_NAME | more | {"mvu-epsilon": 1e6, "mvu-rounds": 1}
    result = train_clients(config, nodes)
    assert numpy(result.arrays)["w"] == pytest.approx(CLIPPED_MEAN, abs=0.01)  # 14 deviations.
    assert result.train_metrics_clientapp[1]["mvu-epsilon"] == pytest.approx(1e6, rel=1e-5)


@pytest.mark.parametrize("kind", [OwnLaplace, OwnSigns])
@pytest.mark.parametrize(
    "more",
    [
        {"mvu-accountant": "tight", "mvu-adaptive-clip": True},
        SHARES | {"mvu-accountant": "tight", "mvu-rounds": 1},
        SHARES | {"mvu-sample-rate": 0.3},
    ],
)
def test_a_subclass_shares_one_budget_with_the_rest_of_a_run(kind, more):
    config = BY_NAME | {"mvu-mechanism": name_of(kind), "mvu-examples": 30} | more
    has_shares = "mvu-statistics-share" in config
    grid = LocalGrid(silos(), 2, config)
    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=float(has_shares)), config)
    if has_shares:
        strategy.statistics(grid, {"age": flwr_mvu.Number(0, 110)})
    result = strategy.start(grid, record(MODEL), config["mvu-rounds"])
    assert result.train_metrics_clientapp[config["mvu-rounds"]]["mvu-payloads"] == 2
    assert bool(result.evaluate_metrics_clientapp) == has_shares
    assert (type(strategy.plan.mechanism), strategy.plan.accountant) == (kind, "rdp")
    assert 2.4 < strategy.epsilon <= 3


def test_a_real_ledger_holds_the_subclasss_bound_and_reads_without_the_class(
    tmp_path,
):
    kind = variant(name="Gone")
    mechanism = kind(6.0)
    budget = Budget(3.0, accountant="tight")
    node_config = limited(tmp_path, **{"partition-id": 0})
    grid = LocalGrid(client_app(MVUMod(mechanism), handler=moves_by_its_update), [node_config], TOY)
    inner = FedAvg(fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=1)
    strategy = MVUStrategy(inner, mechanism, budget)
    strategy.start(grid, record({"w": np.zeros(2)}), 9)

    def expected(reports):
        accountant = dp_accounting.rdp.RdpAccountant(ORDERS.tolist())
        return accountant.compose(dp_accounting.GaussianDpEvent(3.0), reports).get_epsilon(1e-5)

    [entry] = read_ledger(tmp_path / "spend.db")[""].values()
    assert expected(entry.reports) <= 3 < expected(entry.reports + 1)
    assert strategy.epsilon == pytest.approx(expected(entry.reports))

    del SUBCLASSES[name_of(kind)]
    shown = CliRunner().invoke(commands, ["ledger", str(tmp_path / "spend.db"), "--json"]).stdout
    assert "custom.Gone(noise=6.0" in shown
    [account] = json.loads(shown)["accounts"]
    assert account["epsilon"] == pytest.approx(strategy.epsilon, rel=1e-3)


def test_no_run_config_has_a_real_node_rely_on_a_subclass(tmp_path):
    reply = reply_under_a_local_grid(MVUMod(), BY_NAME, limited(tmp_path))
    assert_free_refusal(reply, "only if the app gives it in code")
    assert not list(tmp_path.iterdir())


def test_a_ledger_under_the_tight_accountant_refuses_a_subclass_at_no_cost(tmp_path):
    tight = Budget(3.0, accountant="tight")
    first = MVUMod(GaussianMechanism.for_budget(tight, 100), tight)
    assert payloads(reply_under_a_local_grid(first, {}, limited(tmp_path), add_one))
    reply = reply_under_a_local_grid(MVUMod(OwnNormal(1000.0)), {}, limited(tmp_path))
    assert_free_refusal(reply, "cannot count a subclass's bound")


def test_a_length_that_the_data_decides_never_leaves_a_node(tmp_path):
    def longer_for_some(self, vector, noise, random):
        return random.normal(len(vector) + int(len(vector) == 3 and vector.any()))

    mechanism = variant(privatise=longer_for_some)(9.0)
    simulated = reply_under_a_local_grid(MVUMod(mechanism), {}, handler=add_one)
    assert_free_refusal(simulated, "Pad it to a size")
    real = reply_under_a_local_grid(MVUMod(mechanism), {}, limited(tmp_path), add_one)
    assert [len(payload) for payload in payloads(real)] == [mechanism.payload_bytes(dimension=3)]


def test_code_that_fails_at_the_models_size_costs_a_real_node_nothing(tmp_path):
    in_pairs = variant(privatise=lambda self, vector, noise, random: random.normal(64) + vector)
    reply = reply_under_a_local_grid(MVUMod(in_pairs(9.0)), {}, limited(tmp_path))
    assert_free_refusal(reply, "privatise has failed")
    assert not list(tmp_path.iterdir())


def test_a_secure_sum_does_not_replace_a_subclass_in_silence():
    secure = {"mvu-secure-sum": True}
    assert_free_refusal(reply_under_a_local_grid(MVUMod(), BY_NAME | secure), "cannot be spread")
    assert_free_refusal(reply_under_a_local_grid(MVUMod(OwnNormal()), secure), "cannot be spread")


def test_a_class_that_is_defined_anew_or_changed_takes_effect():
    def trained_with():
        settings = run_settings(BY_NAME | {"mvu-mechanism": "Edited"})
        return terms_from(settings).for_model(5).mechanism

    for _ in range(2):
        kind = variant(name="Edited", levels=2)
        assert type(trained_with()) is kind
    kind.levels = 3
    assert "levels=3" in repr(trained_with())


def test_a_checkpoint_resumes_a_subclass_and_refuses_other_parameters(tmp_path):
    config = BY_NAME | {"mvu-mechanism": "Resumed", "mvu-checkpoint": str(tmp_path / "run.npz")}
    variant(name="Resumed", levels=2)
    first, again = (numpy(train_clients(config).arrays)["w"] for _ in range(2))
    assert np.array_equal(first, again)
    variant(name="Resumed", levels=3)
    with pytest.raises(ValueError, match="another model or mechanism"):
        train_clients(config)


@pytest.mark.parametrize(
    ("base", "more"),
    [
        (GaussianMechanism, {"mvu-secure-sum": True}),
        (GaussianMechanism, {"mvu-sample-rate": 0.5}),
        (OwnNormal, {"mvu-sample-rate": 0.5}),
    ],
)
@pytest.mark.parametrize(
    "members",
    [{}, {"__eq__": lambda a, b: a.clip_norm == b.clip_norm}, {"__hash__": None}],
    ids=["plain", "equal", "unhashable"],
)
def test_a_subclass_without_overrides_is_its_base_however_it_compares(base, more, members):
    def epsilon(mechanism):
        config = SHARES | more
        strategy = MVUStrategy.from_run_config(
            FedAvg(), config, mechanism=mechanism, budget=Budget(3.0)
        )
        return strategy.plan.for_model(3).mechanism.epsilon(dimension=3)

    kind = variant(base, **members)
    for noise in (9.0, 20.0):
        assert epsilon(kind(noise, **SILO)) == epsilon(base(noise, **SILO))


def test_a_method_that_is_replaced_on_the_object_is_refused_on_both_sides():
    mechanism = GaussianMechanism(9.0)
    mechanism.rdp = lambda orders, dimension: 5 * orders
    for build in (MVUMod, lambda own: MVUStrategy(FedAvg(), own)):
        with pytest.raises(ValueError, match="overrides rdp"):
            build(mechanism)
