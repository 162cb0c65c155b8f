"""`mvu-epsilon` beside a tally of how often each example was really part of a payload."""

import math
import re
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from flwr.serverapp.strategy import FedAvg
from hypothesis import given, settings
from hypothesis import strategies as st

from flwr_mvu import Budget, GaussianMechanism, MVUMod, MVUStrategy, example_level_reply
from tests.flower.fakes import TOY, Grid, after_the_hello, client_app, context, is_hello, record

EXAMPLES = 12
MECHANISM = GaussianMechanism(4.0, adjacency="add-remove", batch_size=3)
MODEL = {"weight": np.zeros((1, 1), np.float32)}


class Watched(list):
    def __getitem__(self, index):
        self.read.append(index)
        return torch.ones(1), 0


class Silo:
    """A node that can restart, lose its ledger, or lose a reply."""

    def __init__(self, batches, folder=None):
        self.batches, self.folder = batches, folder
        self.uses, self.ledgers, self.has_ledger, self.mute = Counter(), 0, bool(folder), False

    def __call__(self, message, where):
        data = Watched(range(EXAMPLES))
        data.read = []

        def handler(message, _):
            model, ids = torch.nn.Linear(1, 1, bias=False), [f"p{i}" for i in range(EXAMPLES)]
            return example_level_reply(message, model, lambda out, _: out, data, ids=ids)

        ledger = self.folder / f"{id(self)}-{self.ledgers}.db" if self.has_ledger else None
        reply = MVUMod(MECHANISM, batches=self.batches, ledger=ledger)(message, where, handler)
        self.uses.update(data.read)
        return None if self.mute and not is_hello(message) else reply


class Federation(Grid):
    def __init__(self, silos):
        super().__init__(silos)
        self.silos = silos

    def restart(self, silo, new_id):
        [node] = [node for node, app in self.apps.items() if app is silo]
        if new_id:
            del self.apps[node]
            node = max(self.contexts) + 1
        self.apps[node], self.contexts[node] = (
            silo,
            context(node, TOY, partition_id=self.silos.index(silo)),
        )

    def spent(self):
        most = max(max(silo.uses.values(), default=0) for silo in self.silos)
        return MECHANISM.epsilon(reports=most, dimension=1)

    def run(self, rounds, checkpoint, budget=None, fraction=1.0, between=lambda *_: None):
        inner = FedAvg(fraction, 0.0, min_train_nodes=1, min_available_nodes=1)
        batches = self.silos[0].batches
        strategy = MVUStrategy(inner, MECHANISM, budget, batches=batches, checkpoint=checkpoint)
        result = strategy.start(self, record(MODEL), rounds, evaluate_fn=between)
        return [metrics["mvu-epsilon"] for metrics in result.train_metrics_clientapp.values()]


EVENTS = [
    "restart",
    "new id",
    "delete ledger",
    "toggle ledger",
    "mute",
    "resume",
    "crash",
    "new ids",
]


@settings(max_examples=80)
@given(
    batches=st.sampled_from([1, 2, 4]),
    kinds=st.lists(st.sampled_from(["ledger", "none"]), min_size=1, max_size=3),
    earlier_rounds=st.integers(0, 3),
    fraction=st.sampled_from([1.0, 0.5]),
    script=st.lists(
        st.lists(st.tuples(st.sampled_from(EVENTS), st.integers(0, 2)), max_size=2), max_size=9
    ),
)
def test_the_server_never_understates(batches, kinds, earlier_rounds, fraction, script):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        silos = [Silo(batches, folder) for _ in kinds]
        for silo, kind in zip(silos, kinds, strict=True):
            silo.has_ledger = kind == "ledger"
        federation, checkpoint = Federation(silos), folder / "server.npz"
        if set(kinds) == {"ledger"}:  # Only a ledger can tell of a run whose checkpoint is gone.
            federation.run(earlier_rounds, None)
        rounds = len(federation.run(1, checkpoint))
        for events in script:
            for event, index in events:
                silo = silos[index % len(silos)]
                silo.mute ^= event == "mute"
                silo.ledgers += event == "delete ledger"
                silo.has_ledger ^= event == "toggle ledger"
                if event in ("restart", "new id", "toggle ledger"):
                    federation.restart(silo, new_id=event == "new id")
                for each in silos if event in ("resume", "new ids") else ():
                    federation.restart(each, new_id=event == "new ids")
                if event == "crash":
                    crash_after_the_replies(federation, rounds + 1, checkpoint)
            try:
                stated = federation.run(rounds + 1, checkpoint, fraction=fraction)
                rounds, epsilon = len(stated), stated[-1]
            except RuntimeError as error:  # No round was added.
                epsilon = float(re.search(r"spent epsilon ([\d.]+\d)", str(error))[1])
            assert epsilon >= federation.spent()


def crash_after_the_replies(federation, rounds, checkpoint):
    def crashing(messages, timeout):
        replies = Grid.send_and_receive(federation, messages)
        if is_hello(messages[0]):
            return replies
        raise KeyboardInterrupt

    federation.send_and_receive = crashing
    with pytest.raises(KeyboardInterrupt):
        federation.run(rounds, checkpoint)
    del federation.send_and_receive


@pytest.mark.parametrize("new_ids", [False, True])
@pytest.mark.parametrize("with_ledger", [False, True])
@pytest.mark.parametrize(("batches", "passes"), [(4, 1), (1, 4)])
def test_a_resumed_run_ends_at_its_budget_exactly(tmp_path, new_ids, with_ledger, batches, passes):
    budget = Budget(MECHANISM.epsilon(reports=passes, dimension=1) * 1.0001)
    federation = Federation([Silo(batches, tmp_path if with_ledger else None) for _ in "12"])
    federation.run(2, tmp_path / "server.npz", budget)
    for silo in federation.silos:
        federation.restart(silo, new_ids)
    stated = federation.run(9, tmp_path / "server.npz", budget)
    assert len(stated) == 4
    assert stated[-1] == federation.spent() <= budget.epsilon


def test_a_simulated_node_under_a_new_id_keeps_its_count():
    federation = Federation([Silo(1)])
    budget = Budget(MECHANISM.epsilon(reports=2, dimension=1) * 1.0001)
    stated = federation.run(
        3, None, budget, between=lambda *_: federation.restart(federation.silos[0], new_id=True)
    )
    assert len(stated) == 2
    assert stated[-1] == federation.spent() == MECHANISM.epsilon(reports=2, dimension=1)


def test_a_killed_id_that_stays_listed_still_counts():
    federation = Federation([Silo(1)])

    def kill(number, _):
        if number == 2:
            federation.restart(federation.silos[0], new_id=True)
            federation.apps[10] = lambda *_: None

    assert federation.run(3, None, between=kill)[-1] >= federation.spent()


def test_nodes_that_only_join_raise_nothing():
    federation = Federation([Silo(1)])

    def join(number, _):
        federation.apps[20 + number], federation.contexts[20 + number] = Silo(1), context()

    stated = federation.run(4, None, Budget(MECHANISM.epsilon(dimension=1) * 1.0001), between=join)
    assert stated == [MECHANISM.epsilon(dimension=1)] * 4


def test_a_ledgers_other_mechanisms_count(tmp_path):
    for sigma in (1.0, 2.0):
        mechanism = GaussianMechanism(sigma)
        grid = Grid([client_app(MVUMod(mechanism, ledger=tmp_path / "ledger.db"))] * 2)
        result = MVUStrategy(FedAvg(fraction_evaluate=0.0), mechanism).start(grid, record(MODEL), 1)
    both = GaussianMechanism((1 + 1 / 4) ** -0.5).epsilon(dimension=1)
    assert result.train_metrics_clientapp[1]["mvu-epsilon"] == pytest.approx(both)


def test_a_node_that_loses_the_mod_is_asked_once_and_the_result_says_so(tmp_path):
    mechanism = GaussianMechanism(1.0)
    grid = Grid([client_app(MVUMod(mechanism)), after_the_hello(client_app())])
    for rounds in (2, 3):
        inner = FedAvg(fraction_evaluate=0.0)
        strategy = MVUStrategy(inner, mechanism, checkpoint=tmp_path / "server.npz")
        last = strategy.start(grid, record(MODEL), rounds).train_metrics_clientapp[rounds]
    assert grid.asked.count(11) == 1
    assert (last["mvu-raw-updates"], last["mvu-epsilon"]) == (1, math.inf)
