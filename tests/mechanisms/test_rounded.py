"""The rounded Gaussian: its rounding against exact arithmetic, and the runs that choose it."""

import math
from fractions import Fraction

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import Budget, DiscreteGaussianMechanism, MVUMod, MVUStrategy, example_gradients_reply
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.mechanisms import by_name
from flwr_mvu.mechanisms.by_name import name_of
from flwr_mvu.mechanisms.rounded import RoundedGaussianMechanism
from flwr_mvu.mechanisms.steps import dithering, payload
from flwr_mvu.mechanisms.steps.segments import SEGMENT
from tests.flower.fakes import Grid, client_app, record

SUM = {"adjacency": "add-remove", "batch_size": 100}
ALL_DITHERS = (np.arange(2**16) + 0.5) / 2**16


@pytest.mark.parametrize("bits", [3, 8])
@pytest.mark.parametrize("value", [0.0, -0.3, 1.0, 77.7, -128.0, 2.0**50 - 1, -1e15])
def test_over_all_dithers_a_value_is_kept_and_its_error_is_uniform(value, bits):
    values = np.full(len(ALL_DITHERS), value)
    ranges = dithering.ranges_of(values)
    letters = dithering.to_letters(values, ranges, bits, ALL_DITHERS)
    estimates = dithering.from_letters(letters, ranges, bits, ALL_DITHERS)

    size = Fraction(float(dithering.sizes_of(ranges)[0]))
    assert max(abs(value), 1) < size <= max(abs(value), 1) * (1 + 2**-6)
    step = 2 * size / (2**bits - 1)
    position = (Fraction(value) + size) / step
    for place in range(0, len(ALL_DITHERS), 257):
        assert letters[place] == math.floor(position + Fraction(ALL_DITHERS[place])) < 2**bits
    errors = (estimates - value) / float(step)
    assert abs(errors.mean()) <= 2**-17 + 1e-12
    assert abs(errors).max() <= 0.5 + 1e-12
    assert errors.var() == pytest.approx(1 / 12)


def test_a_payload_depends_on_the_input_only_through_the_discrete_gaussians_letters(monkeypatch):
    noisy = np.random.default_rng(0).integers(-100, 100, 300).astype(float)
    monkeypatch.setattr(DiscreteGaussianMechanism, "_noisy_segments", lambda *_: [noisy.copy()])
    mechanism = RoundedGaussianMechanism(2.0, **SUM)
    header = payload.Header(mechanism.fingerprint, 300, public_seed=1, sample_seed=2)
    inputs = [np.zeros(300), np.full(300, 1e30), np.arange(300.0)]
    assert len({b"".join(mechanism._encode(each, 1.0, header)) for each in inputs}) == 1


def test_it_costs_what_the_discrete_gaussian_costs():
    rounded, exact = (
        kind.for_budget(Budget(3.0), 10, **SUM)
        for kind in (RoundedGaussianMechanism, DiscreteGaussianMechanism)
    )
    assert rounded.noise_multiplier == exact.noise_multiplier
    assert np.array_equal(rounded.cost(5000).rdp, exact.cost(5000).rdp)
    assert rounded.fingerprint != exact.fingerprint


@pytest.mark.parametrize("dimension", [1, 129, 5000, 2 * SEGMENT + 77])
@pytest.mark.parametrize("size", [0.0, 1e3, 1e7])
def test_a_sum_of_any_size_comes_back_in_the_same_bytes(dimension, size):
    """The bound is over 10 deviations of one coordinate's error."""
    mechanism = RoundedGaussianMechanism(2.0, clip_norm=0.5, **SUM)
    vector = np.zeros(dimension)
    vector[-1] = size * 0.5
    sent = mechanism.encode(vector, public_seed=5)
    assert len(sent) == mechanism.payload_bytes(dimension=dimension)
    error = mechanism.decode(sent, dimension=dimension) - vector
    assert abs(error).max() < 12 + 1.5 * size / math.sqrt(min(dimension, 4096))
    assert np.square(error).mean() <= 150 + 0.25 * size**2 * 0.07 / dimension


def test_a_mean_has_the_stated_error_and_no_bias():
    """Each error varies by 0.4%, and each bound is over 7 deviations."""
    dimension = 2 * SEGMENT + 77
    mechanism = RoundedGaussianMechanism(2.0, **SUM)
    vector = np.random.default_rng(0).standard_normal(dimension) * 20
    zero = mechanism.decode(mechanism.encode(0 * vector), dimension=dimension)
    noise = mechanism.expected_error(dimension=dimension)
    assert np.square(zero).sum() == pytest.approx(noise, rel=0.03)

    mean = mechanism.mean((mechanism.encode(vector) for _ in range(8)), dimension=dimension)
    rounding = dithering.relative_error(mechanism.bits_for(dimension)) * np.square(vector).sum()
    assert np.square(mean - vector).sum() == pytest.approx((noise + rounding) / 8, rel=0.05)
    assert mean @ vector / (vector @ vector) == pytest.approx(1, abs=0.002)


def test_a_range_that_is_not_finite_is_refused():
    mechanism = RoundedGaussianMechanism(2.0)
    body = bytes(mechanism.body_bytes(100) - 2) + b"\x80\x7f"
    forged = payload.write(payload.Header(mechanism.fingerprint, 100, 0, 0), [body])
    with pytest.raises(ValueError, match="NaN or infinity"):
        mechanism.decode(forged, dimension=100)


@pytest.mark.parametrize("name", ["auto", ""])
@pytest.mark.parametrize(
    ("epsilon", "rounds", "examples", "rate", "dimension", "most_bits"),
    [
        (1, 10, 6000, 1.0, 40_000, 3.2),
        (8, 10, 6000, 1.0, 40_000, 4.2),
        (8, 1, 600, 1.0, 1_000_000, 3.2),
        (16, 20, 60_000, 0.25, 40_000, 7.2),
        (8, 10, 6000, 1.0, 1000, 7.2),
    ],
)
def test_a_run_chooses_a_few_bits_at_nearly_the_least_error(
    name, epsilon, rounds, examples, rate, dimension, most_bits
):
    config = {"mvu-epsilon": epsilon, "mvu-rounds": rounds, "mvu-examples": examples}
    config["mvu-sample-rate"] = rate
    chosen, least = (
        terms_from(run_settings(config | {"mvu-mechanism": each})).for_model(dimension).mechanism
        for each in (name, "gaussian")
    )
    assert 8 * chosen.body_bytes(dimension) / dimension < most_bits
    assert not chosen.saturates(dimension)
    ratio = chosen.expected_error(dimension=dimension) / least.expected_error(dimension=dimension)
    assert ratio < 1.07


@pytest.mark.parametrize("shares", [{}, {"mvu-spent": 1.0}])
def test_a_run_that_chose_the_exact_letters_resumes_with_them(shares, tmp_path, monkeypatch):
    config = {"mvu-mechanism": "auto", "mvu-epsilon": 8.0, "mvu-rounds": 3, "mvu-examples": 600}
    config |= shares | {"mvu-checkpoint": str(tmp_path / "run.npz")}

    def handler(message, _):
        return example_gradients_reply(message, lambda *_: {"w": np.ones(300)}, [0] * 5)

    def train(rounds):
        terms_from(run_settings(config)).split.noise_of.cache_clear()
        grid = Grid([client_app(MVUMod(ledger=tmp_path / "spend.db"), handler=handler)], config)
        inner = FedAvg(fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=1)
        strategy = MVUStrategy.from_run_config(inner, config)
        return strategy.start(grid, record({"w": np.zeros(300)}), rounds).train_metrics_clientapp

    config["mvu-allow-noisy"] = True
    with monkeypatch.context() as patch:
        patch.setattr(by_name, "_WORTH_ROUNDING", math.inf)
        train(rounds=2)
    metrics = train(rounds=3)
    assert name_of(terms_from(run_settings(config)).for_model(300).mechanism) == "rounded-gaussian"
    assert [each["mvu-upload-bytes"] for each in metrics.values()] == [32 + 4 * 300] * 3
    assert metrics[2]["mvu-epsilon"] < metrics[3]["mvu-epsilon"] <= 8
