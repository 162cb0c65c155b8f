"""The apps in the replies' docstrings answer a real strategy."""

import doctest

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

import flwr_mvu
from tests.flower.fakes import Grid, record

RUN = {"mvu-epsilon": 50.0, "mvu-rounds": 1, "mvu-examples": 100}


def federation(call, config, **inner):
    """Return a strategy, and a grid of two nodes that run the example in a docstring."""
    names = {}
    for example in doctest.DocTestParser().get_examples(call.__doc__):
        exec(example.source, names)
    strategy = flwr_mvu.MVUStrategy.from_run_config(FedAvg(**inner), config)
    return strategy, Grid([names["app"]] * 2, config)


@pytest.mark.parametrize(
    ("call", "model"),
    [
        (
            flwr_mvu.example_level_reply,
            {"weight": np.zeros((2, 4), np.float32), "bias": np.zeros(2, np.float32)},
        ),
        (flwr_mvu.example_gradients_reply, {"slopes": np.zeros(3)}),
    ],
)
def test_the_examples_of_training_send_payloads(call, model):
    strategy, grid = federation(call, RUN, fraction_evaluate=0.0)
    result = strategy.start(grid, record(model), 1)
    assert result.train_metrics_clientapp[1]["mvu-payloads"] == 2


def test_the_example_of_statistics_counts_its_rows():
    config = RUN | {"mvu-statistics-share": 1.0}
    strategy, grid = federation(flwr_mvu.example_statistics_reply, config)
    found = strategy.statistics(grid, {"age": flwr_mvu.Number(0, 110)})
    assert found.count == pytest.approx(4, abs=3)  # That is over seven deviations of the noise.


def test_the_example_of_an_evaluation_scores_a_perfect_model():
    config = RUN | {"mvu-evaluation-share": 1.0}
    strategy, grid = federation(flwr_mvu.example_evaluation_reply, config, fraction_train=0.0)
    model = {"weight": np.array([[1.0, 0.0]]), "bias": np.zeros(1)}
    result = strategy.start(grid, record(model), 1)
    assert result.evaluate_metrics_clientapp[1]["accuracy"] > 0.9
