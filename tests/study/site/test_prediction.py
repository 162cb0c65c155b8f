"""A site's sum of gradients: what it is, and what one person can do to it."""

import numpy as np
import pytest
import torch

from flwr_mvu.study import additive_model
from flwr_mvu.study.site.prediction import gradient_sum
from tests.study.sites import read_for_prediction as read
from tests.study.sites import visits, write

LABELS = ["ill", "ward", "cost"]


def drawn_arrays(inputs, rng):
    arrays = {name: rng.normal(size=shape) for name, shape in additive_model.shapes(inputs).items()}
    scaling = {"gain": arrays["gain"] / 100, "target": np.array([200.0, 40])}
    return arrays | scaling | {"clip": np.array([0.2])}


@pytest.mark.parametrize("label", LABELS)
def test_the_sum_is_that_of_autograd(label, tmp_path, monkeypatch):
    monkeypatch.setattr("flwr_mvu.queries.query._PIECE_NUMBERS", 30)  # So that persons span pieces.
    inputs, site = read(write(tmp_path / "a.csv", visits(0, 40)), label)
    arrays = drawn_arrays(inputs, np.random.default_rng(0))
    rows = site.rows(inputs, False)
    weights = [torch.tensor(arrays[name], requires_grad=True) for name in ("weight", "bias")]
    expected = 0
    functional = torch.nn.functional
    for person in np.unique(site.persons[rows]):
        own = rows[site.persons[rows] == person]
        x = torch.tensor(additive_model.features(inputs, arrays, site.cells_of, own).T)
        y = torch.tensor(site.columns[label][own])
        scores = functional.linear(x, *weights)
        each = {"reduction": "none"}
        if label == "ill":
            losses = functional.binary_cross_entropy_with_logits(scores[:, 0], y, **each)
        elif label == "ward":
            losses = functional.cross_entropy(scores, y.long(), **each) / 2**0.5
        else:
            losses = functional.smooth_l1_loss(scores[:, 0], (y - 200) / 40, beta=3, **each)
        loss = (losses / (1 + (x**2).sum(1)).sqrt().clamp(min=1.4)).mean()
        gradient = torch.cat([part.ravel() for part in torch.autograd.grad(loss, weights)])
        expected += gradient.numpy() / max(float(gradient.norm()), 0.2)
    assert gradient_sum(inputs, arrays, site)[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("label", LABELS)
def test_a_person_moves_the_sum_by_their_own_part_whatever_the_server_sends(
    label, tmp_path, monkeypatch
):
    monkeypatch.setattr("flwr_mvu.queries.query._PIECE_NUMBERS", 200)
    rng = np.random.default_rng(1)
    others = visits(0, 60)
    own = [["p-1", "1e300", "c", "no", "-5"]] * 150 + [["p-1", "", "?", "yes", "400"]] * 50
    mixed = others[:70] + own[:90] + others[70:] + own[90:]
    (inputs, with_them), (_, without), (_, alone) = (
        read(write(tmp_path / f"{n}.csv", rows), label)
        for n, rows in enumerate([mixed, others, own])
    )
    assert not alone.held_out.any()
    moves = []
    for _ in range(60):
        arrays = drawn_arrays(inputs, rng)
        for name in rng.choice(list(arrays), 2):
            size = arrays[name].shape
            arrays[name] = arrays[name] * rng.choice(
                [0, -1, 1e-300, 1e3, 1e17, 1e300, np.inf, np.nan], size
            )
        total, less, part = (
            gradient_sum(inputs, arrays, each)[0] for each in (with_them, without, alone)
        )
        assert np.array_equal(total - less, part)
        moves.append(np.linalg.norm(part))
    assert 0.99 < max(moves) <= 1 + 1e-12


def test_held_out_persons_do_not_train(tmp_path):
    rows = visits(0, 400)
    inputs, site = read(write(tmp_path / "a.csv", rows))
    assert 0.17 < len(set(site.persons[site.held_out])) / 400 < 0.33
    kept = [row for row, is_held_out in zip(rows, site.held_out, strict=True) if not is_held_out]
    arrays = drawn_arrays(inputs, np.random.default_rng(0))
    smaller = read(write(tmp_path / "b.csv", kept))[1]
    assert np.array_equal(
        gradient_sum(inputs, arrays, site)[0], gradient_sum(inputs, arrays, smaller)[0]
    )
