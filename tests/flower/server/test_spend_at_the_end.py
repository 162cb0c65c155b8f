"""The last figure that a run states, beside the nodes' ledgers."""

import pytest
from flwr.clientapp.mod import message_size_mod
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import Budget, IndexMechanism, MVUMechanism, MVUMod, MVUStrategy
from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.accounting.spend import total_cost
from flwr_mvu.protocol import refusals
from flwr_mvu.protocol.messages import Request
from tests.flower.fakes import Grid, client_app, context, is_hello, record, request
from tests.flower.server.test_stated_epsilon import crash_after_the_replies

MODEL = {"w": [0.0] * 300}


class Federation(Grid):
    def __init__(self, folder, budget, reports, kind=MVUMechanism, outer=()):
        self.budget, self.ledger = budget, folder / "node.db"
        self.mechanism = kind.for_budget(budget, reports)
        super().__init__([client_app(*outer, MVUMod(self.mechanism, budget, ledger=self.ledger))])

    def run(self, rounds, checkpoint=None):
        inner = FedAvg(fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=1)
        strategy = MVUStrategy(inner, self.mechanism, self.budget, checkpoint=checkpoint)
        *_, last = strategy.start(self, record(MODEL), rounds).train_metrics_clientapp.values()
        return last

    def add_a_new_node(self):
        self.apps[11], self.contexts[11] = self.apps[10], context(11, partition_id=1)

    def spent(self):
        cost = total_cost(read_ledger(self.ledger)["0"].values())
        return cost.epsilon(self.budget.delta, self.budget.accountant)


@pytest.mark.parametrize("rounds", [1, 2])
def test_a_server_that_died_in_its_last_round_states_that_round(tmp_path, rounds):
    federation, checkpoint = Federation(tmp_path, Budget(8), rounds), tmp_path / "server.npz"
    if rounds > 1:
        federation.run(rounds - 1, checkpoint)
    crash_after_the_replies(federation, rounds, checkpoint)
    for _ in range(2):
        last = federation.run(rounds, checkpoint)
        assert last["mvu-epsilon"] == federation.spent() > 7.8
        assert last["mvu-payloads"] == 1


@pytest.mark.parametrize(
    ("budget", "kind"),
    [
        (Budget(2), MVUMechanism),
        (Budget(2, accountant="tight"), MVUMechanism),
        (Budget(2, 0), IndexMechanism),
    ],
)
def test_a_node_that_an_earlier_run_used_up_tells_its_spend(tmp_path, budget, kind):
    federation = Federation(tmp_path, budget, 1, kind)
    federation.run(1)
    with pytest.raises(RuntimeError, match=r"nothing was trained.*has spent epsilon 2,"):
        federation.run(1)
    federation.add_a_new_node()
    last = federation.run(1)
    assert last["mvu-epsilon"] == federation.spent() > 1.9
    assert (last["mvu-payloads"], last["mvu-unknown-ledgers"]) == (1, 0)


def test_the_spend_survives_a_refusal_that_is_raised(tmp_path):
    federation = Federation(tmp_path, Budget(2), 1, outer=[message_size_mod])
    federation.run(1)
    message = request(MODEL)
    message.content["config"].update(Request(public_seed=1).to_config())
    with pytest.raises(refusals.Refusal) as raised:
        federation.apps[10](message, federation.contexts[10])
    assert refusals.is_out_of_budget(repr(raised.value))
    assert refusals.spend_in(repr(raised.value)).epsilon(1e-5) >= federation.spent()


def test_the_earlier_spend_of_a_node_counts_although_its_reply_is_lost(tmp_path):
    federation = Federation(tmp_path, Budget(8), 4)
    assert federation.run(3)["mvu-unknown-ledgers"] == 0
    app = federation.apps[10]
    federation.add_a_new_node()

    def too_late(message, where):
        reply = app(message, where)
        return reply if is_hello(message) else None

    federation.apps[10] = too_late
    last = federation.run(1)
    assert last["mvu-epsilon"] == pytest.approx(federation.spent(), rel=1e-3)
    assert last["mvu-unknown-ledgers"] == 0
