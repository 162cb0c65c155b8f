"""FedAutoStep and the adaptive clip, on problems whose answer is known."""

import numpy as np
import pytest
from flwr.app import MetricRecord
from flwr.serverapp.strategy import FedAdam, FedAvgM

from flwr_mvu import (
    FedAutoStep,
    GaussianMechanism,
    MVUMod,
    MVUStrategy,
    example_gradients_reply,
)
from flwr_mvu.aggregation.training import Training
from flwr_mvu.check.node_side import DryRun
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.update import Update
from tests.flower.fakes import Grid, answer, client_app, context, numpy, record, request

GOAL = np.float32([[0.5, -1, 2], [1, 0.3, -0.7]])
MODEL = {"w": np.zeros((2, 3), np.float32), "steps": np.array(4)}
QUIET = GaussianMechanism(1e-4, clip_norm=1.0)


def descending(scale):
    """A client on a quadratic, whose best rate is 1 / scale."""

    def handler(message, _):
        arrays = numpy(message.content["arrays"])
        return answer(
            message, arrays | {"w": arrays["w"] + np.float32(scale) * (GOAL - arrays["w"])}
        )

    return handler


def run(inner, rounds=40, scale=0.1, mechanism=QUIET, **options):
    grid, models = Grid([client_app(MVUMod(mechanism), handler=descending(scale))] * 2), []
    strategy = MVUStrategy(inner, mechanism, checkpoint=options.pop("checkpoint", None))
    options.setdefault("evaluate_fn", lambda _, arrays: models.append(arrays["w"].numpy()))
    return strategy.start(grid, record(MODEL), rounds, **options), models


def auto(kind=FedAutoStep):
    return kind(fraction_evaluate=0.0)


@pytest.mark.parametrize("scale", [1e-3, 1e-2, 0.3])
def test_it_finds_the_minimum_whatever_the_scale_of_the_updates(scale):
    result, _ = run(auto(), scale=scale, mechanism=GaussianMechanism(1e-4, clip_norm=10 * scale))
    assert numpy(result.arrays)["w"] == pytest.approx(GOAL, abs=0.05)
    assert numpy(result.arrays)["steps"] == 4
    assert 0.05 < result.train_metrics_clientapp[40]["mvu-rate"] * scale < 5


def test_the_last_model_is_the_mean_of_the_last_quarter():
    inner = auto()
    result, models = run(inner, rounds=12)
    last = models[11] + inner.rate * inner.velocity["w"]
    assert result.arrays["w"].numpy() == pytest.approx(np.mean([*models[10:12], last], 0), abs=1e-5)


def test_it_is_told_the_variance_of_the_noise_in_the_mean():
    """Over 40,000 coordinates, 5% are seven deviations."""
    seen, mechanism = [], GaussianMechanism(2.0, 0.5, "add-remove", batch_size=10)

    class Watching(FedAutoStep):
        def _adapt_rate(self, update, variance, *_):
            seen.append(update["w"].var() / variance)

    def zeros(message, _):
        return example_gradients_reply(message, lambda w, _: {"w": 0 * w["w"]}, [1])

    grid = Grid([client_app(MVUMod(mechanism), handler=zeros)] * 3)
    MVUStrategy(auto(Watching), mechanism).start(grid, record({"w": np.zeros(40_000)}), 1)
    assert seen == pytest.approx([1], abs=0.05)


def test_noise_alone_does_not_drive_the_rate_up():
    result, _ = run(auto(), 200, 0, GaussianMechanism(1.0))
    rates = [each["mvu-rate"] for each in result.train_metrics_clientapp.values()]
    assert rates[-1] < 30 * rates[0]  # Its logarithm drifts to -2.7, with a deviation of 0.6.


@pytest.mark.parametrize("stop", [1, 5, 11])
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, stop):
    def crash(number, _):
        if number == stop:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(auto(), 12, checkpoint=tmp_path / "server.npz", evaluate_fn=crash)
    resumed, whole = run(auto(), 12, checkpoint=tmp_path / "server.npz")[0], run(auto(), 12)[0]
    assert resumed.arrays["w"].numpy() == pytest.approx(whole.arrays["w"].numpy(), abs=0.02)
    rates = [[m["mvu-rate"] for m in r.train_metrics_clientapp.values()] for r in (resumed, whole)]
    assert rates[0] == pytest.approx(rates[1], rel=0.05)


@pytest.mark.parametrize(
    "inner",
    [auto, lambda: auto(FedAdam), lambda: FedAvgM(fraction_evaluate=0.0, server_momentum=0.5)],
)
def test_a_round_whose_answer_was_stored_takes_its_step(tmp_path, monkeypatch, inner):
    def crash(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Training, "close_round", crash)
    with pytest.raises(KeyboardInterrupt):
        run(inner(), 3, checkpoint=tmp_path / "server.npz")
    monkeypatch.undo()
    resumed, whole = run(inner(), 3, checkpoint=tmp_path / "server.npz")[0], run(inner(), 3)[0]
    assert resumed.arrays["w"].numpy() == pytest.approx(whole.arrays["w"].numpy(), abs=0.01)


def test_a_subclass_sees_the_whole_model_and_it_also_runs_without_privacy():
    class Keeping(FedAutoStep):
        def aggregate_train(self, server_round, replies):
            self.kept, metrics = super().aggregate_train(server_round, replies)
            return self.kept, MetricRecord({**metrics, "own": 1})

    inner = auto(Keeping)
    result, _ = run(inner, 3)
    assert list(inner.kept) == list(MODEL)
    assert result.train_metrics_clientapp[3]["own"] == 1
    grid = Grid([client_app(handler=descending(0.01))] * 2)
    assert auto().start(grid, record(MODEL), 40).arrays["w"].numpy() == pytest.approx(
        GOAL, abs=0.05
    )


ADAPTIVE = {"mvu-epsilon": 20.0, "mvu-rounds": 25, "mvu-examples": 300, "mvu-adaptive-clip": True}
ADAPTIVE |= {"mvu-mechanism": "auto"}


def with_lengths(median, config, **options):
    lengths = median * np.exp(np.linspace(-1, 1, 300))

    def handler(message, _):
        return example_gradients_reply(message, lambda _, x: {"w": x * GOAL / 2.6134}, lengths)

    grid = Grid([client_app(MVUMod(), handler=handler)] * 2, config)
    result = MVUStrategy.from_run_config(auto(), config).start(grid, record(MODEL), 25, **options)
    return [each["mvu-threshold"] for each in result.train_metrics_clientapp.values()]


@pytest.mark.parametrize(
    ("median", "more"), [(1e-3, {}), (50, {"mvu-secure-sum": True}), (50, {"mvu-sample-rate": 0.5})]
)
def test_the_threshold_finds_the_median_length(median, more):
    thresholds = with_lengths(median, ADAPTIVE | more)
    assert (thresholds[0], thresholds[-1]) == (1, pytest.approx(median, rel=0.3))


def test_the_threshold_is_resumed(tmp_path):
    def crash(number, _):
        if number == 4:
            raise KeyboardInterrupt

    config = ADAPTIVE | {"mvu-checkpoint": str(tmp_path / "server.npz")}
    with pytest.raises(KeyboardInterrupt):
        with_lengths(1e-4, config, evaluate_fn=crash)
    assert np.log(with_lengths(1e-4, config)[:8]) == pytest.approx(-0.7 * np.arange(8), abs=0.3)


@pytest.mark.parametrize("threshold", [1e-9, 0.3, 1e12])
@pytest.mark.parametrize("length", [0, 1e-300, 0.2, 1, 1e150])
def test_a_gradient_and_its_vote_stay_within_the_clip_norm(threshold, length):
    query = Update({"w": (1,)}, (), 2.0, threshold)
    assert (
        np.linalg.norm(query.with_votes(np.array([min(length, threshold)]), [length])) <= 2 + 1e-12
    )


@pytest.mark.parametrize(
    ("config", "threshold"),
    [
        (ADAPTIVE, 0.0),
        (ADAPTIVE, -1.0),
        (ADAPTIVE, np.nan),
        (ADAPTIVE | {"mvu-adaptive-clip": False}, 1.0),
    ],
)
def test_a_threshold_that_the_run_does_not_allow_is_refused(config, threshold):
    message = request(MODEL)
    message.content["config"].update(
        Request(public_seed=1).to_config() | {"mvu-threshold": threshold}
    )
    assert MVUMod()(message, context(run_config=config), pytest.fail).has_error()


def test_a_handler_that_replies_twice_does_not_vote_twice():
    def twice(message, _):
        for _ in range(2):
            reply = example_gradients_reply(message, lambda _, x: {"w": x * GOAL}, [100])
        return reply

    message, run = request(MODEL), DryRun()
    message.content["config"].update(Request(public_seed=1, threshold=1.0).to_config())
    run.send(lambda *call: MVUMod()(*call, twice), message, context(run_config=ADAPTIVE))
    assert np.linalg.norm(run.vectors) == pytest.approx(1)
