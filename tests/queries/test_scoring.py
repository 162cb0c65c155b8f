"""Evaluation beside scikit-learn, and its intervals over many seeded runs."""

import numpy as np
import pytest
import torch
from scipy.special import expit, softmax
from sklearn import metrics as sk
from torch import nn

from flwr_mvu import Category, Number, example_evaluation_reply
from flwr_mvu.queries.classes import score_edges
from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.scoring import Measures
from tests.per_example.test_persons import exact_sum

RNG = np.random.default_rng(0)
X = RNG.normal(size=(1500, 5)).astype(np.float32)
BINARY = {"weight": np.float32([[1, 0.5, 0, 0, 0]]), "bias": np.float32([-1])}
ILL = (RNG.random(len(X)) < expit(X @ BINARY["weight"][0] - 1)).astype(int)
FOUR = {"weight": RNG.normal(size=(4, 5)).astype(np.float32), "bias": np.zeros(4, np.float32)}
KINDS = (X @ FOUR["weight"].T + RNG.gumbel(size=(len(X), 4))).argmax(axis=1)
COST = 150 + 20 * X[:, 0] + RNG.normal(0, 15, len(X))


def linear(weights, x):
    return weights["weight"] @ x + weights["bias"]


def evaluated(model, arrays, targets, wishes=None, inputs=X, **options):
    scoring = (wishes or Measures()).scoring(arrays, 12, False)
    data = list(zip(inputs, targets, strict=True))
    total = exact_sum(
        lambda m: example_evaluation_reply(m, model, data, **options),
        *("evaluate", scoring, arrays),
        **{"mvu-unit": "example"},
    )
    return scoring, total


def without_noise(*arguments, **options):
    scoring, total = evaluated(*arguments, **options)
    return scoring.estimate(NoisySum(total, 0, 1))


def as_chances(weights, x):
    return softmax(np.append(0, linear(weights, x)))


@pytest.mark.parametrize(
    ("model", "targets", "wishes"),
    [
        (linear, ILL, None),
        (as_chances, ILL.astype(bool), None),
        (nn.Linear(5, 1), ILL.astype(np.float32), None),
        (linear, np.array(["well", "ill"])[ILL], Measures(Category(["Well", "Ill"]))),
    ],
)
def test_two_classes(model, targets, wishes):
    found, scores = without_noise(model, BINARY, targets, wishes), X @ BINARY["weight"][0] - 1
    assert found["accuracy"] == pytest.approx(sk.accuracy_score(ILL, scores > 0))
    assert found["confusion"] == pytest.approx(sk.confusion_matrix(ILL, scores > 0).ravel())
    assert found["auc"] == pytest.approx(sk.roc_auc_score(ILL, scores), abs=0.005)
    places = np.digitize(expit(scores), found["calibration-edges"]) - 1
    assert found["calibration"] == pytest.approx(np.bincount(places, ILL) / np.bincount(places))


@pytest.mark.parametrize(
    "arrays",
    [
        {"weight": [[3.0]], "bias": [-1.0]},
        {"weight": [3.0], "bias": [-1.0]},
        {"bias": [1.0, 0], "weight": [[1.0, 0, 0], [1, 0, 3]]},
        {"kernel": [[1.0, 1], [0, 0], [0, 3]], "bias": [1.0, 0]},
    ],
)
def test_a_linear_models_bins_are_filled_evenly(arrays):
    edges = score_edges({name: np.array(values) for name, values in arrays.items()}, 4)
    assert edges == pytest.approx([0, -3.0235, -1, 1.0235], abs=1e-3)


def test_a_last_sigmoid_and_dropout_are_seen_through():
    model = nn.Sequential(nn.Dropout(), nn.Linear(5, 1), nn.Sigmoid())
    arrays = {f"1.{name}": array for name, array in BINARY.items()}
    found = without_noise(model, arrays, ILL)
    assert found["accuracy"] == without_noise(linear, BINARY, ILL)["accuracy"]
    assert model.training


@pytest.mark.parametrize("model", [linear, nn.Linear(5, 4)])
def test_more_classes_are_found_without_being_declared(model):
    found, guesses = without_noise(model, FOUR, KINDS), (X @ FOUR["weight"].T).argmax(axis=1)
    assert found["accuracy"] == pytest.approx(sk.accuracy_score(KINDS, guesses))
    assert found["confusion"] == pytest.approx(sk.confusion_matrix(KINDS, guesses).ravel())
    assert "auc" not in found


def cost(weights, x):
    return 150 + 20 * x[0]


def test_regression_and_an_apps_own_metric():
    wishes, own = (
        Measures(Number(0, 300), {"near": Number(0, 1)}),
        {"near": lambda a, b: abs(a - b) < 9},
    )
    found, guesses = without_noise(cost, BINARY, COST, wishes, metrics=own), 150 + 20 * X[:, 0]
    assert found["mae"] == pytest.approx(sk.mean_absolute_error(COST, guesses), rel=1e-5)
    assert found["rmse"] == pytest.approx(sk.root_mean_squared_error(COST, guesses), rel=1e-5)
    assert found["r2"] == pytest.approx(sk.r2_score(COST, guesses), rel=1e-5)
    assert found["near"] == pytest.approx((abs(COST - guesses) < 9).mean())


def test_dice_of_a_segmentation():
    def dice(outputs, masks):
        return 2 * ((outputs > 0) * masks).sum() / ((outputs > 0).sum() + masks.sum())

    torch.manual_seed(0)
    model, images = nn.Conv2d(1, 1, 1), torch.randn(40, 1, 6, 6)
    arrays, masks = {k: v.numpy() for k, v in model.state_dict().items()}, (images > 0).float()
    wishes = Measures(metrics={"dice": Number(0, 1)})
    found = without_noise(model, arrays, masks, wishes, images, metrics={"dice": dice})
    expected = np.mean([dice(model(x[None]), y) for x, y in zip(images, masks, strict=True)])
    assert (found["dice"], found["count"]) == pytest.approx((expected, 40), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "targets", "cure"),
    [(cost, COST, "Number(low, high)"), (lambda *_: np.ones(7), ILL, "no model with 7 classes")],
)
def test_what_the_server_cannot_guess_names_its_cure(model, targets, cure, caplog):
    with pytest.raises(AssertionError, match="Every example failed"):
        evaluated(model, BINARY, targets)
    assert cure in caplog.text


@pytest.mark.parametrize("deviation", [0.5, 5, 30])
@pytest.mark.parametrize("case", ["binary", "bins far too wide", "four", "regression"])
def test_intervals_cover_at_their_rate(case, deviation):
    """Of 1,000 seeded runs 95% should, with a deviation of 0.7%."""
    arguments = {
        "binary": (linear, BINARY, ILL),
        "bins far too wide": (lambda w, x: linear(w, x) / 10, BINARY, ILL),
        "four": (linear, FOUR, KINDS),
        "regression": (cost, BINARY, COST, Measures(Number(50, 250))),
    }[case]
    scoring, total = evaluated(*arguments)
    truth, rng = scoring.estimate(NoisySum(total, 0, 1)), np.random.default_rng(1)
    if "auc" in truth:
        truth["auc"] = sk.roc_auc_score(ILL, X @ BINARY["weight"][0])
    runs = [
        scoring.estimate(NoisySum(rng.normal(total, deviation), deviation, 1)) for _ in range(1000)
    ]
    for name in (name for name in truth if f"{name}-low" in truth):
        lows, highs = (np.array([run[f"{name}-{end}"] for run in runs]) for end in ("low", "high"))
        hits = (lows - 1e-9 <= truth[name]) & (truth[name] <= highs + 1e-9)
        assert hits.mean(axis=0).min() > 0.92, name
