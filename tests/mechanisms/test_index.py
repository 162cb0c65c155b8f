"""The index mechanism: its exact probabilities, its codebook, its error and its composition."""

import itertools
import math
import tracemalloc
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import integrate, stats

from experiments.paper.baselines.later import priv_unit_settings
from flwr_mvu import Budget, GaussianMechanism, IndexMechanism, MVUMechanism
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.bounds.two_level import CERTAIN, TwoLevelDraw
from flwr_mvu.mechanisms.by_name import mechanism_for_budget
from flwr_mvu.mechanisms.steps import payload as payload_format
from flwr_mvu.mechanisms.steps.codebook import INDEX, Codebook, CodewordTally
from flwr_mvu.mechanisms.steps.payload import Header, PayloadError
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from flwr_mvu.mechanisms.steps.selection import Selection, _top_mean
from tests.exact import FALSE_ALARM, assert_frequencies, divergence

ADJACENCIES = ["replace", "zero-out"]
DEVIATIONS = stats.norm.isf(FALSE_ALARM / 2)


class Scripted:
    """A stream that gives the draws that it is told to, and notes the bounds."""

    def __init__(self, *draws):
        self.draws, self.bounds = list(draws), []

    def below(self, bound):
        self.bounds.append(bound)
        return self.draws.pop(0)


def exact_distribution(selection, scores, length):
    """Run `draw` on every outcome of its random numbers. The last is compared with a threshold."""
    top, size = selection.levels.top, selection.levels.size
    chances = Counter()
    for rank, uniform in itertools.product(range(top), range(size)):

        def result(coin, draws=(rank, uniform)):
            stream = Scripted(*draws, coin)
            index = selection.draw(scores, length, stream)
            assert stream.bounds == [top, size, CERTAIN]
            return index

        low, high, first, last = 0, CERTAIN - 1, result(0), result(CERTAIN - 1)
        while first != last and high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if result(middle) == first else (low, middle)
        chances[first] += Fraction(high, CERTAIN * top * size)
        chances[last] += Fraction(CERTAIN - high, CERTAIN * top * size)
    assert sorted(chances) == list(range(size))
    return [chances[index] for index in range(size)]


@pytest.mark.parametrize("adjacency", ADJACENCIES)
@pytest.mark.parametrize("top", [1, 3, 4])
def test_every_probability_of_a_small_codebook_is_within_the_ratio(adjacency, top):
    selection = Selection(TwoLevelDraw.within(2.0, 8, top, adjacency), 1)
    codebook, rng = Codebook(11, 4), np.random.default_rng(0)
    vectors = [*rng.normal(size=(3, 11)), np.ones(11), np.eye(11)[4], -np.eye(11)[4], np.zeros(11)]
    scores = [codebook.scores(x, Header(b"", 11, seed, 7), 0) for x in vectors for seed in (0, 1)]
    scores += [np.array([np.nan, np.inf, -np.inf, -0.0]), np.full(4, np.nan)]
    lengths = itertools.cycle([1.0, 1.0, 0.37, 9.0, math.nan])
    rows = [exact_distribution(selection, *pair) for pair in zip(scores, lengths, strict=False)]
    zero = exact_distribution(selection, scores[0], 0.0)
    assert zero == [Fraction(1, 8)] * 8
    pairs = [*itertools.product(rows, [zero]), *itertools.product([zero], rows)]
    pairs += itertools.product(rows, rows) if adjacency == "replace" else []
    worst = math.log(max(a / b for p, q in pairs for a, b in zip(p, q, strict=True)))
    assert 2 - 1e-9 < worst <= selection.levels.epsilon <= 2
    exact = np.max([divergence(*np.array(pair, float), ORDERS) for pair in pairs], axis=0)
    assert (exact <= selection.levels.rdp(ORDERS) + 1e-13).all()
    assert exact == pytest.approx(selection.levels.rdp(ORDERS), rel=1e-8)


@given(
    epsilon=st.floats(1e-9, 100),
    bits=st.integers(1, 20),
    share=st.floats(0, 1),
    adjacency=st.sampled_from(ADJACENCIES),
)
def test_rounding_never_passes_the_epsilon(epsilon, bits, share, adjacency):
    levels = TwoLevelDraw.within(epsilon, 2 ** (bits + 1), round(2 ** (bits * share)), adjacency)
    low = Fraction(CERTAIN - levels.chance, CERTAIN * levels.size)
    high, uniform = low + Fraction(levels.chance, CERTAIN * levels.top), Fraction(1, levels.size)
    ratio = high / low if adjacency == "replace" else max(high / uniform, uniform / low)
    assert math.log1p(ratio - 1) <= levels.epsilon <= epsilon


def test_the_stream_draws_uniformly_below_any_bound():
    stream = SecretStream()
    assert stream.below(1) == 0
    assert_frequencies(np.bincount([stream.below(5) for _ in range(20_000)]), 20_000, 0.2)


def test_no_seed_of_the_app_repeats_a_draw(monkeypatch):
    monkeypatch.setattr("flwr_mvu.mechanisms.base.Header", lambda *fields: Header(*fields[:3], 0))
    payloads = set()
    for _ in range(20):
        np.random.seed(0)  # noqa: NPY002
        payloads.add(IndexMechanism(1.0).encode(np.ones(9)))
    assert len(payloads) > 10


@pytest.mark.parametrize("dimension", [3, 16, 70])
def test_a_score_is_the_inner_product_with_the_codeword_that_the_server_adds(dimension):
    codebook, header = Codebook(dimension, 16), Header(b"", dimension, 5, 6)
    x = np.random.default_rng(0).normal(size=dimension)
    scores = codebook.scores(x, header, 0)
    for index in range(32):
        tally = CodewordTally(codebook, 5, 1.0)
        tally.add(header, memoryview(np.array([index], INDEX)))
        assert tally.total() @ x == pytest.approx((-1) ** index * 4 * scores[index // 2], abs=1e-5)


@pytest.mark.parametrize(("count", "top"), [(4096, 4096), (4096, 25), (4096, 2), (2**19, 1)])
def test_the_gain_is_that_of_exact_order_statistics(count, top):
    def weighted(t):
        return t * stats.halfnorm.pdf(t) * stats.binom.cdf(top - 1, count - 1, stats.halfnorm.sf(t))

    exact = count / top * integrate.quad(weighted, 0, 9, points=[3, 4, 5])[0]
    assert _top_mean(count, top) == pytest.approx(exact, rel=5e-4)


@pytest.mark.parametrize("epsilon", [1, 2, 4, 8, 11.5, 16])
def test_one_report_has_priv_units_variance_in_36_bytes_at_a_pure_epsilon(epsilon):
    mechanism = IndexMechanism.for_budget(Budget(epsilon))
    assert len(mechanism.encode(np.ones(10))) == mechanism.payload_bytes(dimension=10**7) == 36
    assert mechanism.expected_error(dimension=1) * priv_unit_settings(epsilon)[2] ** 2 < 1.02
    pure = mechanism.pure_epsilon(dimension=10)
    assert epsilon - 1e-9 < pure <= epsilon
    assert mechanism.epsilon(0, dimension=10) == mechanism.epsilon(1e-5, dimension=10) == pure


def inputs(name, dimension):
    x = np.zeros(dimension)
    match name:
        case "dense":
            x = np.random.default_rng(0).normal(size=dimension)
        case "constant":
            x += 1
        case "one-hot":
            x[-1] = 1
        case "one column":
            x[::4096] = 1
    return x / np.linalg.norm(x)


@pytest.mark.parametrize("name", ["dense", "constant", "one-hot", "one column"])
@pytest.mark.parametrize(
    ("epsilon", "adjacency", "length"),
    [(8, "replace", 30), (8, "replace", 0.5), (4, "zero-out", 1)],
)
def test_the_mean_keeps_the_length_with_the_stated_error(name, epsilon, adjacency, length):
    dimension, count = 30_000, 1500
    mechanism, x = IndexMechanism(epsilon, 2.0, adjacency), inputs(name, dimension)
    payloads = (mechanism.encode(2 * length * x, number // 500) for number in range(count))
    mean = mechanism.mean(payloads, dimension=dimension) / 2
    # Along x, a report varies by under 0.7.
    assert mean @ x == pytest.approx(min(length, 1), abs=DEVIATIONS * 0.7 / count**0.5)
    error = 4 * count * np.square(mean - min(length, 1) * x).sum()
    assert error == pytest.approx(mechanism.expected_error(dimension=dimension), rel=0.06)


@pytest.mark.parametrize(("epsilon", "adjacency"), [(22, "replace"), (16, "zero-out")])
def test_a_large_epsilon_is_shared_by_several_indices(epsilon, adjacency):
    mechanism, x = IndexMechanism(epsilon, adjacency=adjacency), inputs("dense", 50_000)
    assert mechanism.payload_bytes(dimension=1) == 40
    mean = mechanism.mean((mechanism.encode(x) for _ in range(200)), dimension=len(x))
    assert mean @ x == pytest.approx(1, abs=DEVIATIONS * 0.25 / 200**0.5)
    error = 200 * np.square(mean - x).sum()
    assert error == pytest.approx(mechanism.expected_error(dimension=len(x)), rel=0.06)


@pytest.mark.parametrize("epsilon", [1e-4, 0.3, 50, 1e3, 1e4])
@pytest.mark.parametrize("reports", [1, 7, 1000])
@pytest.mark.parametrize("adjacency", ADJACENCIES)
@pytest.mark.parametrize("delta", [0, 1e-5])
def test_any_budget_is_used_and_never_passed(epsilon, reports, adjacency, delta):
    mechanism = IndexMechanism.for_budget(Budget(epsilon, delta), reports, adjacency=adjacency)
    assert 0.98 * epsilon < mechanism.epsilon(delta, reports, dimension=9) <= epsilon


@given(arrays(st.sampled_from(["f2", "f4", "f8"]), st.integers(1, 30)))
def test_any_floats_give_a_payload_that_decodes(vector):
    mechanism = IndexMechanism(3.0)
    assert np.isfinite(mechanism.decode(mechanism.encode(vector), dimension=len(vector))).all()


def test_an_index_beyond_the_codebook_is_refused():
    mechanism = IndexMechanism(1.0)
    payload = payload_format.write(Header(mechanism.fingerprint, 3, 0, 0), [b"\xff" * 4])
    with pytest.raises(PayloadError, match="beyond"):
        mechanism.decode(payload, dimension=3)


def test_the_servers_memory_does_not_grow_with_the_clients():
    mechanism, peaks = IndexMechanism(8.0), []
    payload = mechanism.encode(np.ones(20_000))
    for clients in (300, 3000):
        tracemalloc.start()
        mechanism.mean(itertools.repeat(payload, clients), dimension=20_000)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_what_it_cannot_do_is_refused_with_the_reason():
    with pytest.raises(ValueError, match="one example can change"):
        IndexMechanism.for_budget(Budget(1), adjacency="add-remove")
    for kind in (MVUMechanism, GaussianMechanism):
        with pytest.raises(ValueError, match="Only IndexMechanism"):
            kind.for_budget(Budget(1, 0))
    with pytest.raises(ValueError, match="Raise max_bytes"):
        mechanism_for_budget("index", Budget(100), max_bytes=40)


@pytest.mark.parametrize(
    ("budget", "options", "kind"),
    [
        (Budget(8), {}, IndexMechanism),
        (Budget(8), {"reports": 10}, IndexMechanism),
        (Budget(8), {"reports": 50}, MVUMechanism),
        (Budget(8, 0), {"reports": 50}, IndexMechanism),
        (Budget(100), {"max_bytes": 40}, MVUMechanism),
        (Budget(8), {"adjacency": "add-remove", "batch_size": 9}, MVUMechanism),
    ],
)
def test_auto_takes_the_least_error_that_is_allowed(budget, options, kind):
    assert type(mechanism_for_budget("auto", budget, **options)) is kind
