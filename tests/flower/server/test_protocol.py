"""A node that does not speak the server's protocol is left out, and is never undercounted."""

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import GaussianMechanism, MVUMod, MVUStrategy
from tests.flower.fakes import Grid, client_app, is_hello, record

MECHANISM = GaussianMechanism(1.0)


def train(grid, rounds=2, min_nodes=1):
    inner = FedAvg(fraction_evaluate=0.0, min_train_nodes=min_nodes, min_available_nodes=min_nodes)
    result = MVUStrategy(inner, MECHANISM).start(grid, record({"w": np.zeros(3)}), rounds)
    return result.train_metrics_clientapp[rounds]


def node_of_protocol(version):
    def node(message, where):
        reply = client_app(MVUMod(MECHANISM))(message, where)
        del reply.content["mvu"]["protocol"]
        if version is not None:
            reply.content["mvu"]["protocol"] = version
        return reply

    return node


@pytest.mark.parametrize("version", [None, 99])
def test_a_run_that_needs_a_node_of_another_protocol_stops_before_it_spends(version):
    grid = Grid([client_app(MVUMod(MECHANISM)), node_of_protocol(version)])
    with pytest.raises(RuntimeError, match=r"nothing was spent\. Node 11: .*the same version"):
        train(grid, min_nodes=2)
    assert grid.asked == []


def test_a_node_of_another_protocol_is_refused_once_and_gets_no_model(caplog):
    grid = Grid([client_app(MVUMod(MECHANISM)), node_of_protocol(None)])
    assert train(grid)["mvu-payloads"] == 1
    assert grid.greeted.count(11) == 1
    assert grid.asked == [10, 10]
    assert caplog.text.count("an earlier protocol") == 1


def test_a_report_without_counters_is_dropped_and_stays_spent():
    def without_counters(message, where):
        reply = client_app(MVUMod(MECHANISM))(message, where)
        if not is_hello(message):
            del reply.content["mvu"]["reports"]
        return reply

    last = train(Grid([client_app(MVUMod(MECHANISM)), without_counters]))
    assert (last["mvu-payloads"], last["mvu-dropped"]) == (1, 1)
    assert last["mvu-epsilon"] >= MECHANISM.epsilon(reports=2, dimension=3)
