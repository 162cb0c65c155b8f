"""Silos are all greeted and remembered, and a save still writes only what has changed."""

import numpy as np
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import LocalGrid, MVUMod, MVUStrategy, example_gradients_reply
from flwr_mvu.aggregation.checkpoint import read_state
from flwr_mvu.aggregation.journal import Journal
from tests.flower.fakes import TOY, client_app, record

RUN = TOY | {"mvu-epsilon": 8.0, "mvu-rounds": 1, "mvu-examples": 2}


def train(message, _):
    return example_gradients_reply(message, lambda weights, row: {"w": np.ones(3)}, [0, 1])


def test_a_checkpoints_json_does_not_grow_with_the_silos_and_all_are_remembered(tmp_path):
    lengths = []
    for silos in (2, 20):
        path = tmp_path / f"{silos}.npz"
        config = RUN | {"mvu-checkpoint": str(path)}
        inner = FedAvg(fraction_train=0.1, fraction_evaluate=0.0)
        strategy = MVUStrategy.from_run_config(inner, config)
        grid = LocalGrid(client_app(MVUMod(), handler=train), silos, config)
        strategy.start(grid, record({"w": np.zeros(3)}), 1)
        lengths.append(len(str(read_state(path))))

        journal = Journal(strategy.plan, path)
        journal.load()
        names = [site["name"] for site in journal.registry.first_nodes]
        assert names == [str(node) for node in grid.contexts]
    assert lengths[1] <= lengths[0] + 20
