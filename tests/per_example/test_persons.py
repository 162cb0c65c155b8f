"""One person, with any number of rows, moves each sum by at most 1."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional as F

from flwr_mvu import (
    Category,
    MVUMod,
    Number,
    Vector,
    example_evaluation_reply,
    example_gradients_reply,
    example_level_reply,
    example_statistics_reply,
)
from flwr_mvu.check.node_side import DryRun
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.scoring import Measures, Scoring
from flwr_mvu.queries.statistics import Columns
from flwr_mvu.queries.text import to_text
from tests.flower.fakes import context, request
from tests.per_example.probe import by_autograd

CONFIG = {"mvu-epsilon": 1.0, "mvu-rounds": 4, "mvu-examples": 9, "mvu-unit": "person"}
CONFIG |= {"mvu-statistics-share": 0.3, "mvu-evaluation-share": 0.3, "mvu-mechanism": "auto"}
COLUMNS = {"x": Vector(4, 2.0), "first": Number(-1, 1, bins=4), "y": Category([0, 1, 2])}
MEASURES = Measures(Category([0, 1, 2]), {"loss": Number(0, 3)})
torch.manual_seed(0)
MODEL = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3))
ARRAYS = {name: tensor.numpy().copy() for name, tensor in MODEL.state_dict().items()}


def exact_sum(handler, kind="train", question=None, arrays=ARRAYS, batch=0, **config):
    """Return what the mod would encode."""
    message = request(arrays, kind)
    told = Request(public_seed=0, question=question and to_text(question))
    message.content["config"].update(told.to_config())
    run, where = DryRun(batch), context(run_config=CONFIG | config)
    reason = run.send(lambda *call: MVUMod()(*call, lambda m, _: handler(m)), message, where)
    assert run.vectors is not None, reason
    return run.vectors[0]


def as_dicts(data):
    return [{"x": x.numpy(), "first": x[0].item(), "y": y} for x, y in data]


def outer(weights, row):
    return {name: np.resize(row[0].numpy(), array.shape) for name, array in weights.items()}


SUMS = {
    "lanes": lambda data, ids: exact_sum(
        lambda m: example_level_reply(m, MODEL, F.cross_entropy, data, persons=ids)
    ),
    "one at a time": lambda data, ids: exact_sum(
        lambda m: example_level_reply(
            m, MODEL, F.cross_entropy, data, persons=ids, physical_batch_size=1
        )
    ),
    "function": lambda data, ids: exact_sum(
        lambda m: example_gradients_reply(m, outer, data, persons=ids)
    ),
    "dicts": lambda data, ids: exact_sum(
        lambda m: example_statistics_reply(m, as_dicts(data), ids), "query", Columns(COLUMNS, False)
    ),
    "frame": lambda data, ids: exact_sum(
        lambda m: example_statistics_reply(m, pd.DataFrame(as_dicts(data)), pd.Series(ids)),
        "query",
        Columns(COLUMNS, False),
    ),
    "evaluation": lambda data, ids: exact_sum(
        lambda m: example_evaluation_reply(
            m, MODEL, data, persons=ids, metrics={"loss": F.cross_entropy}
        ),
        "evaluate",
        Scoring(MEASURES, [3], [0], False),
    ),
}


def cohort():
    generator = torch.Generator().manual_seed(1)
    ids = [1, 2, 3, 2, 4, 4, 4, 5, 2, *[6] * 20]
    return [(torch.randn(4, generator=generator), n % 3) for n in range(len(ids))], ids


@pytest.mark.parametrize("kind", SUMS)
@settings(max_examples=25)
@given(
    rows=st.sampled_from([1, 2, 16, 17, 200]),
    size=st.sampled_from([1.0, 1e4, np.inf]),
    label=st.sampled_from([0, 2, 99]),
    identity=st.sampled_from([7, "p7", 7.5, None]),
    place=st.integers(0, 29),
)
def test_one_person_moves_a_sum_by_at_most_one(kind, rows, size, label, identity, place):
    data, ids = cohort()
    own = [(torch.full((4,), size if n % 2 else 3.0), label if n % 2 else 1) for n in range(rows)]
    more = [*data[:place], *own[::2], *data[place:], *own[1::2]]
    more_ids = [*ids[:place], *[identity] * len(own[::2]), *ids[place:], *[identity] * (rows // 2)]
    move = np.linalg.norm(SUMS[kind](more, more_ids) - SUMS[kind](data, ids))
    assert move < 1e-5 if identity is None else 0.3 < move <= 1 + 1e-5


@pytest.mark.parametrize("kind", ["lanes", "one at a time"])
def test_a_person_adds_their_mean_gradient_clipped_once(kind):
    data, ids = cohort()
    losses = torch.stack([F.cross_entropy(MODEL(x), torch.tensor(y)) for x, y in data])
    means = [losses[torch.tensor(ids) == person].mean() for person in set(ids)]
    expected = by_autograd(MODEL, means)
    data.append((torch.ones(4), 99))  # A bad row costs its person that row alone.
    assert -SUMS[kind](data, [*ids, 2]) == pytest.approx(expected, abs=1e-5)


def test_a_persons_rows_share_one_batch_however_their_id_is_typed():
    data, ids = [(torch.ones(4), 0)] * 4, [7, 7.0, "7", torch.tensor(7)]

    def handler(message):
        return example_gradients_reply(message, outer, data, persons=ids)

    sums = [exact_sum(handler, batch=batch, **{"mvu-batches": 4}) for batch in range(4)]
    assert sorted(np.linalg.norm(sums, axis=1)) == pytest.approx([0, 0, 0, 1])
