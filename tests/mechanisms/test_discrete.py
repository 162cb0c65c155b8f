"""The discrete Gaussian, against exact arithmetic. Each statistical test errs with under 1e-9."""

import mpmath
import numpy as np
import pytest
from dp_accounting import gaussian_mechanism
from flwr.serverapp.strategy import FedAvg
from scipy.stats import chi2

from flwr_mvu import Budget, DiscreteGaussianMechanism, MVUMod, MVUStrategy, example_gradients_reply
from flwr_mvu.accounting.bounds.lattice import hiding_deviation
from flwr_mvu.mechanisms.by_name import mechanism_for_budget, name_of
from flwr_mvu.mechanisms.steps import discrete_gaussian
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from tests.flower.fakes import Grid, client_app, record

SUM = {"adjacency": "add-remove", "batch_size": 600}


def law(centre, width, letters):
    weights = [mpmath.exp(-((k - mpmath.mpf(centre)) ** 2) / (2 * width**2)) for k in letters]
    total = mpmath.fsum(weights)
    return [weight / total for weight in weights]


def assert_follows(draws, letters, chances):
    counts = np.bincount((draws - letters[0]).astype(int), minlength=len(letters))
    expected = np.array(chances, float) * len(draws)
    common = expected > 50
    pairs = [*zip(counts[common], expected[common], strict=True)]
    pairs.append((counts[~common].sum(), expected[~common].sum()))
    assert sum((a - b) ** 2 / b for a, b in pairs) < chi2.isf(1e-10, len(pairs) - 1)


@pytest.mark.parametrize("width", [3.2, 128.0])
@pytest.mark.parametrize("centre", [0.0, 0.5, -1e-20, -7.3, 2.0**40 + 0.25])
def test_letters_follow_the_exact_law(width, centre):
    letters = range(int(centre - 12 * width), int(centre + 12 * width))
    draws = discrete_gaussian.draw(np.full(10**6, centre), width, SecretStream())
    assert_follows(draws, letters, law(centre, width, letters))


def test_a_sum_of_letters_is_one_wider_letter():
    centres = np.tile([0.3, -5.9, 2.45], (300_000, 1))
    sums = discrete_gaussian.draw(centres.ravel(), 3.2, SecretStream()).reshape(-1, 3).sum(axis=1)
    letters = range(-70, 70)
    assert_follows(sums, letters, law(centres[0].sum(), 3.2 * 3**0.5, letters))
    with mpmath.workdps(80):
        width, centres = mpmath.mpf(16) / 5, [mpmath.mpf(n) / 100 for n in (30, -590)]
        first, second = (law(centre, width, letters) for centre in centres)
        exact = np.convolve(np.array(first), np.array(second))[120:160]
        wider = law(sum(centres), width * mpmath.sqrt(2), range(-140, 140))[120:160]
        assert max(abs(a / b - 1) for a, b in zip(exact, wider, strict=True)) < 2**-140


@pytest.mark.parametrize("epsilon", [0.5, 3, 8])
def test_the_exact_delta_of_one_letter_is_within_the_claim(epsilon):
    mechanism = DiscreteGaussianMechanism.for_budget(Budget(epsilon, accountant="tight"), **SUM)
    shift, letters = 32 / mechanism.noise_multiplier, range(-500, 500)
    for centre in (0, 0.37):
        pairs = zip(law(centre + shift, 32, letters), law(centre, 32, letters), strict=True)
        delta = sum(max(p - mpmath.exp(epsilon) * q, 0) for p, q in pairs)
        assert 0.9e-5 < delta <= 1e-5
    assert hiding_deviation(1, 32) < 1


@pytest.mark.parametrize(("epsilon", "reports"), [(0.1, 1), (1, 60), (8, 1), (8, 1000)])
@pytest.mark.parametrize(
    ("options", "distance"), [(SUM, 1), ({}, 2), ({"adjacency": "zero-out"}, 1)]
)
def test_the_variance_is_the_analytic_gaussians(epsilon, reports, options, distance):
    budget = Budget(epsilon, accountant="tight")
    mechanism = DiscreteGaussianMechanism.for_budget(budget, reports, 2.0, **options)
    least = (2 * distance * gaussian_mechanism.get_sigma_gaussian(epsilon, 1e-5)) ** 2 * reports
    assert 1 <= mechanism.expected_error(dimension=1) / least <= 1.005
    assert 0.999 * epsilon <= mechanism.epsilon(1e-5, reports, dimension=9) <= epsilon
    noise = mechanism.decode(mechanism.encode(np.zeros(10**6)), dimension=10**6)
    assert noise.var() / least == pytest.approx(1.004, abs=0.01)


@pytest.mark.parametrize("noise", [1e-4, 1.0, 1e4])
def test_no_word_wraps(noise):
    mechanism = DiscreteGaussianMechanism(noise, **SUM)
    decoded = mechanism.decode(mechanism.encode([2**24, -1e300, 12345.678]), dimension=3)
    assert decoded == pytest.approx([2**24, -(2**24), 12345.678], abs=7 * noise)
    client = DiscreteGaussianMechanism(noise)
    assert client.decode(client.encode([-1e30]), dimension=1) == pytest.approx(-1, abs=7 * noise)


@pytest.mark.parametrize(("name", "is_right"), [("auto", True), ("mvu", False)])
def test_unequal_silos_with_a_small_model(name, is_right, caplog):
    """The mean of 1,000 rows at 0.3 and 200 at -0.3, with a deviation of 0.002."""
    config = {"mvu-mechanism": name, "mvu-epsilon": 3.0, "mvu-rounds": 1, "mvu-examples": 600}

    def silo(value, rows):
        def gradient(*_):
            return {"w": -value * np.eye(20)[0]}

        return client_app(
            MVUMod(), handler=lambda m, _: example_gradients_reply(m, gradient, [0] * rows)
        )

    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), config)
    grid = Grid([silo(0.3, 1000), silo(-0.3, 200)], config)
    mean = strategy.start(grid, record({"w": np.zeros(20)}), 1).arrays["w"].numpy()[0]
    assert ("one bit is too little" in caplog.text) != is_right
    assert not is_right or mean == pytest.approx(0.2, abs=0.013)


@pytest.mark.parametrize(
    ("dimension", "examples", "rounds", "best"),
    [
        (17, 2800, 20, "discrete-gaussian"),
        (200, 2800, 20, "discrete-gaussian"),
        (2000, 2800, 20, "rounded-gaussian"),
        (39_700, 6000, 60, "mvu"),
    ],
)
def test_auto_decides_by_the_model(dimension, examples, rounds, best):
    options = {"reports": rounds, "adjacency": "add-remove", "batch_size": examples}
    budget = Budget(1, accountant="tight")
    assert name_of(mechanism_for_budget("auto", budget, dimension=dimension, **options)) == best
