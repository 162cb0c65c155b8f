"""`mvu-sample-rate`: the bound, the sample itself, and the credit in filters and ledgers."""

import contextlib
import itertools
import json
import math
import re

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg
from opacus.accountants import RDPAccountant
from opacus.accountants.analysis.rdp import compute_rdp, get_privacy_spent
from scipy import stats
from typer.testing import CliRunner

from flwr_mvu import Budget, MVUMechanism, MVUMod, MVUStrategy, example_gradients_reply
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.bounds.sampling import sampled_rdp
from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.accounting.spend import total_cost
from flwr_mvu.cli import app as cli
from flwr_mvu.flower.config import run_settings, terms_from
from tests.flower.fakes import (
    Grid,
    client_app,
    context,
    never_called,
    numpy,
    payloads,
    record,
    request,
)
from tests.flower.studies import STUDY, Study

RUN = {"mvu-epsilon": 1.0, "mvu-rounds": 60, "mvu-examples": 6000, "mvu-sample-rate": 0.1}
SAMPLED = STUDY | {"mvu-sample-rate": 0.1, "mvu-rounds": 12}
LIMIT = {"mvu_epsilon": 3.0, "mvu_adjacency": "add-remove"}


def mechanism_for(config, dimension):
    return terms_from(run_settings(config)).for_model(dimension).mechanism


def divergences(p, q, orders):
    powers = orders[:, None] * np.log(p) + (1 - orders[:, None]) * np.log(q)
    return np.logaddexp.reduce(powers, axis=1) / (orders - 1)


@pytest.mark.parametrize("seed", range(40))
def test_the_bound_is_above_the_exact_divergence_of_sampled_bits_in_both_directions(seed):
    rng = np.random.default_rng(seed)
    count, rate = rng.integers(1, 7), 10 ** rng.uniform(-2.5, -0.01)
    without = rng.normal(0, rng.choice([0.01, 1]), count)
    shift = rng.normal(0, 10 ** rng.uniform(-1.5, 0.3), count)
    bits = np.array(list(itertools.product([-1, 1], repeat=count)))
    q, p = (((1 + bits * np.tanh(x)) / 2).prod(axis=1) for x in (without, without + shift))
    mixed, orders = (1 - rate) * q + rate * p, ORDERS[:140]
    exact = np.maximum(divergences(mixed, q, orders), divergences(q, mixed, orders))
    assert (exact <= sampled_rdp(shift @ shift / 2, rate)[:140] + 1e-12).all()


@pytest.mark.parametrize(("sigma", "rate"), [(0.5, 0.01), (1.0, 0.3), (4.0, 0.1), (0.8, 0.9)])
def test_the_bound_is_never_below_that_of_sampled_normal_noise(sigma, rate):
    orders = ORDERS[30:90:3]
    exact = compute_rdp(q=rate, noise_multiplier=sigma, steps=1, orders=orders)
    assert (exact <= sampled_rdp(0.5 / sigma**2, rate)[30:90:3] * (1 + 1e-6)).all()


@pytest.mark.filterwarnings("ignore:Optimal order")
@pytest.mark.parametrize("name", ["mvu", "discrete-gaussian"])
@pytest.mark.parametrize(
    ("epsilon", "rate", "rounds"), [(1, 0.1, 60), (3, 0.25, 40), (3, 0.01, 1000), (8, 0.1, 300)]
)
def test_the_variance_is_within_3_percent_of_what_opacus_needs(name, epsilon, rate, rounds):
    changes = {"mvu-epsilon": epsilon, "mvu-sample-rate": rate, "mvu-rounds": rounds}
    mechanism = mechanism_for(RUN | changes | {"mvu-mechanism": name}, 40_000)
    variance, orders = (
        mechanism.expected_error(dimension=40_000) / 40_000,
        RDPAccountant.DEFAULT_ALPHAS,
    )

    def by_opacus(variance):
        rdp = compute_rdp(q=rate, noise_multiplier=variance**0.5, steps=rounds, orders=orders)
        return get_privacy_spent(orders=orders, rdp=rdp, delta=1e-5)[0]

    assert by_opacus(variance / 1.03) >= epsilon >= by_opacus(variance) * 0.995
    assert 0.995 * epsilon < mechanism.epsilon(reports=rounds, dimension=40_000) <= epsilon


def rows_read(config, rows, **options):
    seen = np.zeros(2**16, np.int8)  # Too large to be put back.

    class Rows:
        def __len__(self):
            return rows

        def __getitem__(self, row):
            seen[row] += 1
            return row

    def handler(message, _):
        np.random.seed(0)  # noqa: NPY002
        return example_gradients_reply(message, lambda w, _: {"w": np.ones(3)}, Rows(), **options)

    reply = MVUMod()(request(), context(run_config=config), handler)
    return seen[:rows].copy(), payloads(reply)


def test_each_round_reads_only_a_fresh_poisson_sample():
    """A false alarm has a chance below 1e-8."""
    seen = np.array([rows_read(RUN | {"mvu-mechanism": "auto"}, 2000)[0] for _ in range(12)])
    assert seen.max() == 1
    for count, trials, chance in (
        (seen.sum(), 24_000, 0.1),
        ((seen[::2] * seen[1::2]).sum(), 12_000, 0.01),
    ):
        assert (
            stats.binom.ppf(1e-10, trials, chance) < count < stats.binom.isf(1e-10, trials, chance)
        )
    assert len(set(seen.sum(axis=1))) > 2


def test_a_person_is_sampled_whole():
    config = RUN | {"mvu-unit": "person", "mvu-mechanism": "auto"}
    seen = rows_read(config, 3000, persons=np.arange(3000) // 5)[0].reshape(-1, 5)
    assert (seen == seen[:, :1]).all()
    assert stats.binom.ppf(1e-10, 600, 0.1) < seen[:, 0].sum() < stats.binom.isf(1e-10, 600, 0.1)


def test_an_empty_sample_sends_a_normal_payload():
    config = RUN | {"mvu-sample-rate": 1e-4, "mvu-unit": "person", "mvu-mechanism": "auto"}
    [empty], [full] = (
        rows_read(config, len(ids), persons=ids)[1] for ids in ([None, "a"], list(range(60_000)))
    )
    assert len(empty) == len(full)


@pytest.mark.parametrize("secure", [False, True])
def test_the_server_divides_by_the_rate(secure):
    """The mean of 10 steps has a deviation below 0.006, so a false alarm is below 1e-15."""
    config = RUN | {"mvu-epsilon": 8.0, "mvu-rounds": 10, "mvu-examples": 2000}
    config |= {"mvu-mechanism": "auto", "mvu-secure-sum": secure, "mvu-sample-rate": 0.25}

    def handler(message, _):
        return example_gradients_reply(message, lambda *_: {"w": [-0.5, 0]}, [0] * 2000)

    grid = Grid([client_app(MVUMod(), handler=handler)] * 2, config)
    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0), config)
    result = strategy.start(grid, record({"w": np.zeros(2)}), 10)
    assert numpy(result.arrays)["w"] / 10 == pytest.approx([0.5, 0], abs=0.05)


@pytest.mark.parametrize("changes", [{}, {"mvu-sample-rate": 0.01}, {"mvu-secure-sum": True}])
def test_a_study_that_samples_gets_all_its_rounds_and_no_more(changes, tmp_path):
    config, limit = SAMPLED | changes, {} if "mvu-secure-sum" in changes else LIMIT
    study = Study(config, ledger=tmp_path / "l.db", **limit)
    study.statistics()
    result = study.train()
    last = result.evaluate_metrics_clientapp[12]
    assert [each["mvu-payloads"] for each in result.train_metrics_clientapp.values()] == [3] * 12
    stored = total_cost(read_ledger(tmp_path / "l.db")["0"].values())
    assert 2.98 < stored.epsilon(1e-5) <= last["mvu-epsilon"] * (1 + 1e-9) <= 3.0000001
    if "mvu-secure-sum" in changes:
        local = stored.against(math.inf).epsilon(1e-5)
        assert 3 < local == pytest.approx(last["mvu-local-epsilon"])
    again = Study(config, ledger=tmp_path / "l.db", run_id=2, **limit)
    with contextlib.suppress(RuntimeError):  # A secure sum finds no members.
        again.train()
    assert again.grid.greeted
    assert not again.reads


def test_a_server_that_asks_on_and_on_gets_only_the_planned_reports(tmp_path):
    def answers(rate):
        run = RUN | {"mvu-rounds": 5, "mvu-sample-rate": rate, "mvu-mechanism": "auto"}
        limit = LIMIT | {"mvu_epsilon": 1.0, "mvu_ledger": str(tmp_path / "l.db")}
        return MVUMod()(request(), context(run_config=run, **limit), handler).has_content()

    def handler(message, _):
        return example_gradients_reply(message, lambda *_: {"w": np.ones(3)}, [0] * 10)

    assert list(map(answers, [0.1] * 7 + [0.01, 1.0])) == [True] * 5 + [False] * 4


def test_a_later_run_states_the_credited_spend_of_an_earlier_one(tmp_path):
    config = {k: v for k, v in SAMPLED.items() if "share" not in k} | {"mvu-epsilon": 1.0}
    for run in (1, 2):
        study = Study(config | {"mvu-on-top": True}, ledger=tmp_path / "l.db", run_id=run, **LIMIT)
        stated = study.train().train_metrics_clientapp[12]["mvu-epsilon"]
    spent = total_cost(read_ledger(tmp_path / "l.db")["0"].values()).epsilon(1e-5)
    assert spent <= stated * (1 + 1e-9) < 1.5


@pytest.mark.parametrize("epsilon", [1.0, 3.0])
def test_a_ledger_that_gives_no_credit_names_settings_that_fit(epsilon, tmp_path):
    def study(config, run):
        return Study(config, ledger=tmp_path / "l.db", run_id=run, **LIMIT)

    study(STUDY | {"mvu-epsilon": 1.0}, 1).train()
    before = (tmp_path / "l.db").read_bytes()
    later = SAMPLED | {"mvu-epsilon": epsilon, "mvu-on-top": True}
    with pytest.raises(RuntimeError, match="no credit for sampling") as refused:
        study(later, 2).statistics()
    assert (tmp_path / "l.db").read_bytes() == before
    named = dict(re.findall(r"(mvu-[\w-]+)='?([\w.]*\w)", str(refused.value)))
    (again := study(later | named, 3)).statistics()
    assert list(again.train().evaluate_metrics_clientapp) == [12]


def test_settings_that_cannot_sample_are_refused():
    with pytest.raises(ValueError, match="needs mvu-examples"):
        terms_from(run_settings({k: v for k, v in RUN.items() if k != "mvu-examples"}))
    for rate in (0, 1.5, math.nan, "often"):
        with pytest.raises(ValueError, match="mvu-sample-rate"):
            run_settings(RUN | {"mvu-sample-rate": rate})
    own = MVUMod(MVUMechanism.for_budget(Budget(1)))
    assert "add-remove" in own(request(), context(run_config=RUN), never_called).error.reason


def test_plan_gives_the_config_and_the_error_of_a_sampled_run():
    options = "--epsilon 1 --dimension 40000 --clients 10 --examples 6000 --sample-rate 0.1 --json"
    found = json.loads(CliRunner().invoke(cli, ["plan", *options.split()]).stdout)
    mechanism = mechanism_for(found["run_config"], 40_000)
    [row] = [each for each in found["mechanisms"] if each["mechanism"] == found["best"]]
    assert row["squared_error"] == pytest.approx(
        mechanism.expected_error(dimension=40_000) / 10 / 600**2
    )
    assert found["learns"]
    assert "10% of the gradients" in found["verdict"]
