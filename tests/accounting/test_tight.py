"""The tight accountant against exact enumeration, high precision and dp_accounting."""

import itertools
import math
from functools import cache

import dp_accounting
import mpmath
import numpy as np
import pytest
from dp_accounting.pld import privacy_loss_distribution as pld
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.benchmarks.accountant import dense_pair_epsilon
from flwr_mvu import Budget, GaussianMechanism, IndexMechanism, MVUMechanism, design_table
from flwr_mvu.accounting.bounds.gaussian_dp import LetterWidths, gaussian_delta
from flwr_mvu.accounting.filters import admits
from flwr_mvu.accounting.search import last_true
from flwr_mvu.mechanisms.by_name import mechanism_for_budget
from flwr_mvu.mechanisms.steps.channels import LogisticChannel, OneBitChannel, TableChannel
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from tests.exact import assert_frequencies, row_at

EPSILONS = np.linspace(0, 6, 25)


def tight(epsilon, delta=1e-5):
    return Budget(epsilon, delta, accountant="tight")


def exact_deltas(p, q):
    return np.maximum(np.ravel(p) - np.exp(EPSILONS)[:, None] * np.ravel(q), 0).sum(axis=1)


def bound_deltas(letters):
    mu = last_true(letters.fit, 100, 0)
    return np.array([gaussian_delta(mu, epsilon) for epsilon in EPSILONS])


def sigmoid(x):
    return 1 / (1 + math.exp(-x))


@pytest.mark.parametrize("mu", [1e-5, 0.01, 0.3, 2, 30, 1400])
@pytest.mark.parametrize("z", [0, 1, 4.3, 21])
def test_the_gaussian_curve_is_exact_and_rounded_up(mu, z):
    epsilon = mu * z + mu**2 / 2
    with mpmath.workdps(60):
        m, e = mpmath.mpf(mu), mpmath.mpf(epsilon)
        exact = mpmath.ncdf(m / 2 - e / m) - mpmath.exp(e) * mpmath.ncdf(-m / 2 - e / m)
        assert exact <= gaussian_delta(mu, epsilon) <= exact * (1 + 1e-5)


@pytest.mark.parametrize(("epsilon", "reports"), [(0.1, 1), (1, 60), (8, 1), (30, 7)])
@pytest.mark.parametrize("delta", [1e-3, 1e-9])
def test_the_gaussian_agrees_with_dp_accounting(epsilon, reports, delta):
    mechanism = GaussianMechanism.for_budget(tight(epsilon, delta), reports)
    sigma = mechanism.noise_multiplier / 2 / math.sqrt(reports)
    assert sigma == pytest.approx(dp_accounting.get_sigma_gaussian(epsilon, delta), rel=1e-6)
    stated = mechanism.epsilon(delta / 7, reports, dimension=1)
    assert stated == pytest.approx(dp_accounting.get_epsilon_gaussian(sigma, delta / 7), rel=1e-6)
    assert mechanism.epsilon(delta, reports, dimension=1, accountant="rdp") > 1.03 * epsilon


@settings(max_examples=300)
@given(seed=st.integers(0, 2**32), depth=st.integers(1, 7), scale=st.floats(0.05, 1.5))
def test_the_bound_holds_for_letters_that_depend_on_the_past(seed, depth, scale):
    """Each prefix has its own letter of 2 or 3 values. The bound takes the worst path's own."""
    rng = np.random.default_rng(seed)
    leaves = [(1.0, 1.0, LetterWidths(0.0))]
    for _ in range(depth):
        grown = []
        for p, q, letters in leaves:
            size, width = rng.choice([2, 2, 3]), scale * rng.choice([0.3, 1, 1])
            second = rng.dirichlet(np.full(size, rng.choice([1, 50])))
            first = second * np.exp(width * np.r_[1, -1, rng.uniform(-1, 1)][:size])
            after = letters + LetterWidths(width**2, width**2)
            grown += [
                (p * a, q * b, after) for a, b in zip(first / first.sum(), second, strict=True)
            ]
        leaves = grown
    p, q, letters = zip(*leaves, strict=True)
    bound = np.max([bound_deltas(each) for each in set(letters)], axis=0)
    assert (np.maximum(exact_deltas(p, q), exact_deltas(q, p)) <= bound + 1e-14).all()


def worst_delta(epsilon, moves, allowed):
    """Return the delta of the best adaptive server. A move is {privacy loss: probability}."""

    @cache
    def value(counts, loss):
        best = max(-math.expm1(min(epsilon - loss, 0)), 0)
        for number, move in enumerate(moves):
            after = tuple(count + (index == number) for index, count in enumerate(counts))
            if allowed(after):
                outcomes = move.items()
                best = max(best, sum(p * value(after, round(loss + x, 9)) for x, p in outcomes))
        return best

    allowed = cache(allowed)
    return value((0,) * len(moves), 0.0)


@pytest.mark.parametrize("mu", [0.8, 1.5])
@pytest.mark.parametrize("epsilon", [0.3, 1.5, 3])
def test_the_best_server_that_adapts_the_letters_widths_stays_within_the_curve(mu, epsilon):
    widths = (0.2, 0.4, 0.6)
    moves = [{w: sigmoid(w), -w: sigmoid(-w)} for w in widths]

    def allowed(counts):
        used = [LetterWidths(w**2, w**2) * n for w, n in zip(widths, counts, strict=True) if n]
        return sum(used, LetterWidths(0.0)).fit(mu)

    worst = worst_delta(epsilon, moves, allowed)
    assert worst <= gaussian_delta(mu, epsilon)
    assert worst > 0.5 * gaussian_delta(mu, epsilon) or (mu, epsilon) != (1.5, 1.5)


@pytest.mark.parametrize("first", [0, 1])
def test_the_best_server_that_adapts_index_mechanisms_stays_within_the_nodes_budget(first):
    budget, moves = tight(2, 1e-2), []
    mechanisms = [IndexMechanism(0.25), IndexMechanism(0.5)]
    costs = [mechanism.cost(1) for mechanism in mechanisms]
    for levels in (mechanism.selection.levels for mechanism in mechanisms):
        miss = levels.top * (1 - levels.probability) / levels.size
        hit = miss + levels.probability
        moves.append({math.log(hit / miss): hit, math.log(miss / hit): miss, 0: 1 - hit - miss})

    def allowed(counts):
        total = costs[0] * counts[0] + costs[1] * counts[1]
        return counts[first] > 0 and admits(budget, total, costs[first], "tight")

    assert 0.4 * budget.delta < worst_delta(2, moves, allowed) <= budget.delta


@pytest.mark.parametrize("reports", [20, 100])
def test_indices_compose_as_dp_accounting_composes_them(reports):
    mechanism = IndexMechanism.for_budget(tight(4), reports)
    levels = mechanism.selection.levels
    miss = levels.top * (1 - levels.probability) / levels.size
    logs = np.log([miss + levels.probability, miss, 1 - 2 * miss - levels.probability])
    one = pld.from_two_probability_mass_functions(
        dict(zip("abc", logs, strict=True)),
        dict(zip("bac", logs, strict=True)),
        pessimistic_estimate=False,
        value_discretization_interval=2e-5,
    )
    exact = one.self_compose(reports).get_epsilon_for_delta(1e-5)
    assert exact <= mechanism.epsilon(1e-5, reports, dimension=1) <= min(4, exact * 1.002)


def probabilities(channel, x):
    if isinstance(channel, TableChannel):
        return row_at(channel.table.probabilities, x / channel.reach)
    mean = x / channel.amplitude
    mean = math.tanh(mean) if isinstance(channel, LogisticChannel) else mean
    mean = np.clip(mean, -channel.tilt, channel.tilt)
    return np.array([1 - mean, 1 + mean]) / 2


@pytest.mark.parametrize("adjacency", ["replace", "zero-out", "add-remove"])
@pytest.mark.parametrize("name", ["narrow", "wide", "logistic", "table"])
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32))
def test_each_channels_letters_bound_every_output_of_real_inputs(name, adjacency, seed):
    channel = {
        "narrow": OneBitChannel(0.3, 0.4),
        "wide": OneBitChannel(0.7, 1.5),
        "logistic": LogisticChannel.with_amplitude(1.2, 1),
        "table": TableChannel(design_table(2.0, 3, 2)),
    }[name]
    rng = np.random.default_rng(seed)
    x = rng.normal(size=5) ** rng.choice([1, 5])
    x /= np.linalg.norm(x)
    y = {"replace": -x, "zero-out": 0 * x, "add-remove": rng.normal(size=5)}[adjacency]
    x = x + y if adjacency == "add-remove" else x
    rows = [[probabilities(channel, value) for value in each] for each in (x, y)]
    letters, widths = channel.letters(adjacency, 1.0), np.ptp(np.log(np.divide(*rows)), axis=1) / 2
    assert widths @ widths <= letters.total * (1 + 1e-12)
    assert widths.max() ** 2 <= letters.largest * (1 + 1e-12)
    p, q = (np.prod(list(itertools.product(*each)), axis=1) for each in rows)
    assert (exact_deltas(p, q) <= bound_deltas(letters) + 1e-14).all()


def test_the_logistic_channel_has_its_probabilities():
    channel, values = (
        LogisticChannel.with_amplitude(3.0, 1),
        np.array([-1e300, -4, 0, 0.5, 5.9, 7, np.inf]),
    )
    letters = channel.sample(np.repeat(values, 100_000), 1.0, SecretStream())
    expected = [probabilities(channel, value)[1] for value in values]
    assert_frequencies(letters.reshape(len(values), -1).sum(axis=1), 100_000, expected)


@pytest.mark.parametrize("adjacency", ["replace", "zero-out"])
@pytest.mark.parametrize(("epsilon", "reports"), [(1, 1), (1, 50), (8, 1), (8, 50), (3, 7)])
def test_one_bit_is_within_two_percent_of_the_exact_epsilon(adjacency, epsilon, reports):
    mechanism = MVUMechanism.for_budget(tight(epsilon), reports, adjacency=adjacency)
    exact = dense_pair_epsilon(mechanism, 40_000, reports)
    assert exact <= mechanism.epsilon(1e-5, reports, dimension=40_000) <= min(epsilon, 1.02 * exact)
    sigma = dp_accounting.get_sigma_gaussian(epsilon, 1e-5) * (2 if adjacency == "replace" else 1)
    assert mechanism.expected_error(dimension=40_000) <= 1.03 * 40_000 * reports * sigma**2


@pytest.mark.parametrize("examples", [50, 600, 6000])
@pytest.mark.parametrize("epsilon", [1, 8])
def test_sums_are_within_six_percent_of_the_analytic_gaussian(examples, epsilon):
    options = {"adjacency": "add-remove", "batch_size": examples}
    mechanism = MVUMechanism.for_budget(tight(epsilon), 60, **options)
    variance = 60 * dp_accounting.get_sigma_gaussian(epsilon, 1e-5) ** 2
    assert variance < mechanism.expected_error(dimension=40_000) / 40_000 <= 1.06 * variance


@pytest.mark.filterwarnings("ignore:.*cannot carry more")
@settings(max_examples=60)
@given(
    epsilon=st.sampled_from([0.05, 1, 8, 200]),
    delta=st.sampled_from([1e-12, 1e-5, 0.1]),
    reports=st.sampled_from([1, 3, 40, 2000]),
    dimension=st.sampled_from([1, 30, 5000, 10**6]),
    options=st.sampled_from(
        [
            {"name": "mvu"},
            {"name": "mvu", "adjacency": "zero-out", "bits": 3},
            {"name": "mvu", "max_bytes": 100},
            {"name": "mvu", "rotate": False},
            {"name": "mvu", "adjacency": "add-remove", "batch_size": 900},
            {"name": "index"},
            {"name": "signsgd"},
        ]
    ),
)
def test_tight_never_adds_noise_and_a_node_admits_every_planned_report(
    epsilon, delta, reports, dimension, options
):
    budget = tight(epsilon, delta)
    ours, renyi = (
        mechanism_for_budget(budget=each, reports=reports, **options)
        for each in (budget, Budget(epsilon, delta))
    )
    assert ours.expected_error(dimension=dimension) <= renyi.expected_error(dimension=dimension)
    assert ours.epsilon(delta, reports, dimension=dimension) <= epsilon
    cost = ours.cost(dimension)
    assert admits(budget, cost * reports, cost, "tight")
