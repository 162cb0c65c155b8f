"""Evaluation of what models really return, beside scikit-learn."""

import numpy as np
import pytest
import torch
from flwr.serverapp.strategy import FedAvg
from scipy.special import expit, log_expit
from sklearn import metrics as sk
from torch import nn
from torch.nn import functional as F

from flwr_mvu import Category, MVUMod, MVUStrategy, Number, example_evaluation_reply
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.outputs import measures_for
from flwr_mvu.queries.scoring import Measures, SeveralLabels
from tests.flower.fakes import Grid, client_app, record
from tests.queries.test_scoring import (
    BINARY,
    FOUR,
    ILL,
    KINDS,
    X,
    evaluated,
    linear,
    without_noise,
)

LOGITS = X @ FOUR["weight"].T
LABELS = (LOGITS + np.random.default_rng(2).logistic(size=LOGITS.shape) > 0).astype(np.float32)
YES_OR_NO = Category([0, 1])


class Ending(nn.Linear):
    def __init__(self, outputs, end):
        super().__init__(5, outputs)
        self.end = end

    def forward(self, x):
        return self.end(super().forward(x))


def two(z):
    return torch.cat([0 * z, z], dim=1)


def same(first, second):
    assert first.keys() == second.keys()
    for key, value in first.items():
        assert value == pytest.approx(second[key], abs=2e-3), key


@pytest.mark.parametrize(
    "model",
    [
        Ending(1, torch.sigmoid),
        Ending(1, lambda z: 1 / (1 + torch.exp(-z[:, 0]))),
        Ending(1, F.logsigmoid),
        Ending(1, lambda z: two(z).softmax(1)),
        Ending(1, lambda z: two(z).softmax(1)[:, 1]),
        Ending(1, lambda z: two(z).log_softmax(1)),
        Ending(1, lambda z: {"logits": z}),
        lambda w, x: expit(linear(w, x)),
        lambda w, x: float(log_expit(linear(w, x))[0]),
        lambda _, x: expit(linear(BINARY, x)),
    ],
)
def test_every_kind_of_score_for_two_classes_gives_the_same_metrics(model):
    same(without_noise(model, BINARY, ILL), without_noise(linear, BINARY, ILL))


@pytest.mark.parametrize("end", [lambda z: z.softmax(1), lambda z: z.log_softmax(1)])
@pytest.mark.parametrize("targets", [KINDS, np.eye(4)[KINDS], np.eye(4)[KINDS] * 0.9 + 0.025])
def test_and_for_more_classes(end, targets):
    same(without_noise(Ending(4, end), FOUR, targets), without_noise(linear, FOUR, KINDS))


@pytest.mark.parametrize("model", [linear, nn.Linear(5, 1)])
def test_logits_that_all_lie_between_zero_and_one_stay_logits(model):
    small = {"weight": BINARY["weight"] / 100, "bias": np.float32([0.3])}
    assert without_noise(model, small, ILL)["accuracy"] == pytest.approx(ILL.mean())


def test_an_input_that_cannot_be_made_up_decides_for_itself():
    def by_name(weights, text):
        return expit(linear(weights, X[int(text)]))

    found = without_noise(by_name, BINARY, ILL[:200], inputs=[str(n) for n in range(200)])
    assert found["accuracy"] == pytest.approx(
        ((X[:200] @ BINARY["weight"][0] > 1) == ILL[:200]).mean()
    )


def test_what_cannot_be_told_is_refused_until_an_argument_says_it(caplog):
    model = Ending(1, lambda z: 0.1 + 0.8 * z.sigmoid())
    with pytest.raises(AssertionError, match="Every example failed"):
        evaluated(model, BINARY, ILL[:20], inputs=X[:20])
    assert 'scores="logits"' in caplog.text
    found = without_noise(model, BINARY, ILL, scores="chances")
    assert found["accuracy"] == without_noise(linear, BINARY, ILL)["accuracy"]
    for wrong, cause in (("chances", "Every example failed"), ("odds", "scores must be")):
        with pytest.raises(AssertionError, match=cause):
            evaluated(lambda *_: 2.0, BINARY, ILL, scores=wrong)


def test_the_trial_leaves_the_model_and_the_other_examples_as_they_are():
    model = Ending(1, torch.sigmoid)
    odd = np.vstack([np.full((1, 5), 1e30, np.float32), X[:50]])
    first, second = (evaluated(model, BINARY, ILL[-len(x) :], inputs=x)[1] for x in (odd, odd[1:]))
    assert np.abs(first - second).sum() == 1
    assert (model.weight.detach().numpy() == BINARY["weight"]).all()


@pytest.mark.parametrize("model", [linear, nn.Linear(5, 4), Ending(4, torch.sigmoid)])
def test_several_labels(model):
    found = without_noise(model, FOUR, LABELS, measures_for([YES_OR_NO] * 4, {}))
    for place, (scores, labels) in enumerate(zip(LOGITS.T, LABELS.T, strict=True)):
        assert found[f"accuracy/{place}"] == pytest.approx(sk.accuracy_score(labels, scores > 0))
        assert found[f"auc/{place}"] == pytest.approx(sk.roc_auc_score(labels, scores), abs=0.006)
    assert found["accuracy"] == pytest.approx(1 - sk.hamming_loss(LABELS, LOGITS > 0))
    assert found["auc-low"] < sk.roc_auc_score(LABELS, LOGITS) < found["auc-high"]


def test_heads_of_both_kinds_with_a_missing_target_and_an_own_metric():
    model, noisy = Ending(4, lambda z: (z[:, :1].sigmoid(), z[:, 1:3])), LOGITS[:, 1:3] + X[:, :2]
    targets = [
        (np.nan if n % 2 else y[0], z) for n, (y, z) in enumerate(zip(LABELS, noisy, strict=True))
    ]
    named = {"ill": YES_OR_NO, "a": Number(-20, 20), "b": Number(-20, 20)}
    wishes, own = measures_for(named, {"one": Number(0, 2)}), {"one": lambda *_: 1}
    found = without_noise(model, FOUR, targets, wishes, metrics=own)
    assert (found["count/ill"], found["count/a"], found["one"]) == pytest.approx((750, 1500, 1))
    assert found["accuracy"] == pytest.approx(((LOGITS > 0) == LABELS)[::2, 0].mean())
    assert found["r2"] == pytest.approx(sk.r2_score(noisy, LOGITS[:, 1:3]), rel=1e-4)
    assert found["mae/b"] == pytest.approx(np.abs(X[:, 1]).mean(), rel=1e-4)


def test_the_intervals_of_the_means_cover():
    """Of 300 seeded runs at least 95% should."""
    scoring, total = evaluated(linear, FOUR, LABELS, measures_for([YES_OR_NO] * 4, {}))
    truth = {"accuracy": ((LOGITS > 0) == LABELS).mean(), "auc": sk.roc_auc_score(LABELS, LOGITS)}
    rng = np.random.default_rng(0)
    runs = [scoring.estimate(NoisySum(rng.normal(total, 4), 4, 1)) for _ in range(300)]
    for name, value in truth.items():
        assert np.mean([run[f"{name}-low"] <= value <= run[f"{name}-high"] for run in runs]) > 0.95


@pytest.mark.parametrize("targets", [LABELS, LOGITS])
def test_several_outputs_that_are_not_declared_give_no_metrics(targets, caplog):
    scoring, total = evaluated(linear, FOUR, targets)
    assert "no single class" in caplog.text
    with pytest.raises(SeveralLabels, match="a target for each"):
        scoring.estimate(NoisySum(np.random.default_rng(0).normal(total, 10), 10, 1))


@pytest.mark.parametrize("target", [None, [YES_OR_NO] * 4])
def test_several_labels_through_the_strategy(target, caplog):
    config = {
        "mvu-epsilon": 8.0,
        "mvu-rounds": 1,
        "mvu-examples": 1500,
        "mvu-evaluation-share": 1.0,
    }
    app = client_app(MVUMod())
    rows = list(zip(X, LABELS, strict=True))
    app.evaluate()(lambda message, _: example_evaluation_reply(message, linear, rows))
    strategy = MVUStrategy.from_run_config(FedAvg(fraction_train=0.0), config, target=target)
    found = strategy.start(Grid([app] * 2, config), record(FOUR), 1).evaluate_metrics_clientapp
    if target:
        assert found[1]["accuracy"] == pytest.approx(((LOGITS > 0) == LABELS).mean(), abs=0.03)
    else:
        assert not found
        assert "there is no evaluation: some examples" in caplog.text


@pytest.mark.parametrize("target", [[], [Category([0, 1, 2])], {1: YES_OR_NO}, [YES_OR_NO] * 1001])
def test_outputs_that_make_no_sense_are_refused(target):
    with pytest.raises(ValueError, match="output"):
        measures_for(target, {})


def test_a_metric_outside_its_bounds_is_named_in_the_log(caplog):
    wishes = Measures(metrics={"percent": Number(0, 1)})
    without_noise(linear, BINARY, ILL, wishes, metrics={"percent": lambda _, ill: 100 * ill})
    assert f"{ILL.sum()} examples have a value of the metric 'percent'" in caplog.text
