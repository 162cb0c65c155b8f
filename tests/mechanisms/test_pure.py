"""The scalar and ball mechanisms."""

import itertools

import numpy as np
import pytest

from flwr_mvu import BallMechanism, ScalarMechanism, design_table
from flwr_mvu.mechanisms.ball import dither_scale, dither_within_ball
from flwr_mvu.mechanisms.steps.channels import TableChannel
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from tests.exact import hoeffding, joint_divergence, row_at


@pytest.mark.parametrize(("value", "expected"), [(-7.3, -7.3), (30, 30), (1e300, 30)])
def test_scalars_are_unbiased_on_any_interval(value, expected):
    mechanism, count = ScalarMechanism.for_epsilon(3.0, low=-10, high=30, bits=2), 400_000
    decoded = mechanism.decode(mechanism.encode(np.full(count, value)))
    width = 40 * np.ptp(mechanism.table.alphabet)
    assert decoded.mean() == pytest.approx(expected, abs=hoeffding(width, count))
    assert decoded.var() <= mechanism.max_variance + hoeffding(width**2, count)
    assert mechanism.epsilon == pytest.approx(3)
    assert mechanism.epsilon <= 3


def test_metric_privacy_holds_off_the_grid():
    mechanism = ScalarMechanism.for_distance(0.5, low=100, high=120, bits=1)
    points = np.linspace(100, 120, 5003)
    logs = np.log([row_at(mechanism.table.probabilities, (x - 110) / 10) for x in points])
    steepest = np.abs(np.diff(logs, axis=0)).max() / (points[1] - points[0])
    assert 0.499 < steepest <= mechanism.epsilon_per_unit <= 0.5


def test_bad_scalar_input_is_refused():
    with pytest.raises(ValueError, match="below high"):
        ScalarMechanism.for_epsilon(1, low=1, high=1)
    with pytest.raises(ValueError, match="Each letter"):
        ScalarMechanism(design_table(1.0)).decode([-1])


@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_ball_mechanism_meets_its_epsilon_and_estimates_the_clipped_vector(norm):
    mechanism = BallMechanism.for_epsilon(30, 2.0, norm=norm, bits=2, input_bits=4)
    assert mechanism.epsilon(1e-5, dimension=2) <= mechanism.pure_epsilon(dimension=2) <= 30
    mean = mechanism.mean((mechanism.encode([30, -40]) for _ in range(20_000)), dimension=2)
    alphabet, step = mechanism.pipeline(2).channel.integer_alphabet
    width = 2 * np.ptp(alphabet) * step
    clipped = np.array([30, -40]) / {"l1": 35, "l2": 25}[norm]
    assert mean == pytest.approx(clipped, abs=hoeffding(width, 20_000, checks=2) + 0.004)


def test_l1_epsilon_covers_off_grid_inputs():
    table = design_table(3.0, 2, 2, "l1")
    rng = np.random.default_rng(0)
    points = [p / np.abs(p).sum() for p in [*rng.laplace(size=(40, 3)), *np.eye(3), *-np.eye(3)]]
    logs = np.log([[row_at(table.probabilities, x) for x in point] for point in points])
    worst = (logs[:, None] - logs).max(axis=3).sum(axis=2).max()
    assert table.epsilon < worst <= BallMechanism(table, norm="l1").pure_epsilon(dimension=3)


@pytest.mark.parametrize("metric", ["l1", "l2"])
@pytest.mark.parametrize("adjacency", ["replace", "zero-out"])
def test_l2_bounds_cover_every_grid_point_in_the_ball(metric, adjacency):
    table, orders = design_table(4.0, 3, 1, metric), np.array([2.0, 20, 1e9])
    points = [
        p for p in itertools.product(range(8), repeat=2) if np.hypot(*np.subtract(p, 3.5)) <= 3.5
    ]
    others = points if adjacency == "replace" else list(itertools.product([3, 4], repeat=2))
    worst = np.max(
        [
            joint_divergence(*table.probabilities[np.array(pair)], orders)
            for x, y in itertools.product(points, others)
            for pair in [(x, y), (y, x)]
        ],
        axis=0,
    )
    mechanism = BallMechanism(table, 1.0, adjacency, norm="l2")
    assert (worst <= mechanism.rdp(orders, dimension=2)).all()
    assert worst[-1] <= mechanism.pure_epsilon(dimension=2)


@pytest.mark.parametrize("factor", [0.9, 5.0])
def test_conditioned_dithering_ends_inside_the_ball_even_if_it_cannot_succeed(factor):
    channel, vector = TableChannel(design_table(1.0, 5)), np.full(128, 128**-0.5)
    for _ in range(50):
        rows = dither_within_ball(channel, vector, factor, SecretStream())
        assert np.linalg.norm(rows / 31 - 0.5) <= 0.5


def test_the_scale_shrinks_with_the_dimension_until_it_is_refused():
    assert 1 > dither_scale(512, 128) > dither_scale(512, 155_530) > 0.5
    with pytest.raises(ValueError, match="too coarse"):
        BallMechanism(design_table(1.0), norm="l2").encode(np.ones(261_122))
