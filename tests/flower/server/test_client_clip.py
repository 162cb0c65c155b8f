"""The adaptive clip and the automatic step at client level, where rounds differ in size.

The devices are stacked, as that is quick. The bounds on noisy figures are over six deviations.
"""

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import FedAutoStep, IndexMechanism, LocalGrid, MVUMod, MVUStrategy
from flwr_mvu.queries.update import Update
from tests.flower.fakes import answer, client_app, numpy, record

ADAPTIVE = {"mvu-adaptive-clip": True, "mvu-reports": 1}
EXACT = {"mvu-mechanism": "none", "mvu-reports": 50, "mvu-devices": 100}
DIRECTION = np.array([0.6, 0.8])


def train(config, rounds, updates_for, inner=FedAvg):
    """Return the strategy, each round's metrics and each model."""

    def handler(message, _):
        weights = numpy(message.content["arrays"])["w"]
        due = len(message.content["mvu"]["devices"])
        number = message.content["config"]["server-round"]
        return answer(message, {"w": weights + updates_for(number, due, weights)})

    grid = LocalGrid(client_app(MVUMod(), handler=handler), 1, config)
    sampling = {"fraction_evaluate": 0.0, "min_train_nodes": 1, "min_available_nodes": 1}
    strategy = MVUStrategy.from_run_config(inner(**sampling), config)
    models = []
    result = strategy.start(
        grid,
        record({"w": np.zeros(2)}),
        rounds,
        evaluate_fn=lambda _, arrays: models.append(numpy(arrays)["w"]),
    )
    return strategy, list(result.train_metrics_clientapp.values()), np.array(models)


def around(median, spread=0.5):
    return lambda _, due, __: np.outer(
        median * np.exp(np.linspace(-spread, spread, due)), DIRECTION
    )


@pytest.mark.parametrize("median", [0.01, 100])
def test_the_default_mechanism_finds_a_scale_that_is_off_by_100_at_no_extra_cost(median):
    config = ADAPTIVE | {"mvu-epsilon": 8.0, "mvu-devices": 6000, "mvu-batches": 6}
    strategy, metrics, _ = train(config, 6, around(median))
    assert isinstance(strategy.plan.mechanism, IndexMechanism)
    assert metrics[0]["mvu-threshold"] == 1
    assert 0.5 < metrics[5]["mvu-threshold"] / median < 2
    assert 7.99 < strategy.epsilon <= 8


@pytest.mark.parametrize("median", np.geomspace(1e-2, 1e2, 12))
def test_the_threshold_settles_even_if_all_lengths_are_equal(median):
    _, metrics, _ = train(ADAPTIVE | EXACT | {"mvu-devices": 2}, 7, around(median, spread=0))
    assert metrics[6]["mvu-threshold"] == pytest.approx(median, rel=0.03)


def test_the_mean_is_at_the_scale_of_the_updates():
    _, metrics, models = train(ADAPTIVE | EXACT, 6, around(0.02))
    steps = np.diff(models, axis=0)
    assert steps[0].all()  # Without noise, no mean is thrown away.
    clipped = np.minimum(0.02 * np.exp(np.linspace(-0.5, 0.5, 100)), metrics[5]["mvu-threshold"])
    assert steps[5] == pytest.approx(clipped.mean() * DIRECTION, rel=1e-4)


def test_a_mean_that_stands_out_of_the_noise_is_kept_although_the_threshold_falls():
    config = ADAPTIVE | {"mvu-epsilon": 300.0, "mvu-mechanism": "gaussian", "mvu-devices": 500}
    _, metrics, models = train(config, 1, around(0.2))
    assert "mvu-only-noise" not in metrics[0]
    assert models[1] == pytest.approx(0.2 * DIRECTION, abs=0.05)


def test_a_run_whose_every_mean_is_noise_raises_and_does_so_again_when_resumed(tmp_path):
    """Noise passes for a signal with a chance of 1e-6."""
    config = ADAPTIVE | {"mvu-epsilon": 300.0, "mvu-mechanism": "gaussian", "mvu-devices": 500}
    config["mvu-checkpoint"] = str(tmp_path / "server.npz")
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"nothing was trained.*mvu-clip-norm below 0\.22"):
            train(config, 1, around(1e-6))


def test_the_step_is_told_the_variance_at_that_scale():
    seen = []

    class Watching(FedAutoStep):
        def _adapt_rate(self, update, variance, *_):
            seen.append(variance)

    config = ADAPTIVE | {"mvu-epsilon": 1e4, "mvu-mechanism": "gaussian", "mvu-reports": 3}
    strategy, metrics, _ = train(config | {"mvu-devices": 50}, 3, around(100), Watching)
    noise = strategy.plan.mechanism.noise_multiplier
    expected = [(noise * each["mvu-threshold"]) ** 2 / 0.95 / 50 for each in metrics]
    assert seen == pytest.approx(expected)


@pytest.mark.parametrize("threshold", [1e-9, 0.3, 1e12])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_update_and_its_vote_need_no_further_clipping(threshold, dtype):
    updates = np.outer([0, 1e-30, 0.2, 1, 1e30], DIRECTION).astype(dtype)
    vectors = Update({"w": (2,)}, (), 2.0, threshold).each_with_its_vote(updates)
    norms = np.linalg.norm(vectors, axis=1)
    assert norms.max() == pytest.approx(2, rel=1e-6)
    assert not vectors[0].any()  # Zero-out adjacency compares with that.
    assert vectors[1, -1] == pytest.approx(2 * 0.05**0.5)


@pytest.mark.parametrize("is_small", [lambda number: number % 3 == 0, lambda number: number < 4])
def test_rounds_of_one_wild_device_do_not_mislead_the_step(is_small):
    goal = np.array([0.5, -1.0])

    def updates_for(number, due, weights):
        if is_small(number):
            return np.array([[9.0, 9.0]])
        return np.tile(0.1 * (goal - weights), (due, 1))

    config = EXACT | {"mvu-clip-norm": 0.5}
    _, _, models = train(config, 40, updates_for, FedAutoStep)
    assert models[-1] == pytest.approx(goal, abs=0.1)
