"""A strategy's own state comes back in a resumed run, or that run says why it cannot."""

import enum
import itertools
import random
import sys
import threading
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from flwr.app import ConfigRecord, MetricRecord
from flwr.serverapp.strategy import FedAdam, FedAvg, FedAvgM

from flwr_mvu import MVUMod
from flwr_mvu.aggregation import kept_runs
from flwr_mvu.aggregation.checkpoint import Checkpoint
from flwr_mvu.flower.server.stored_values import LostError, Stored, TrackedValue
from tests.flower.fakes import record
from tests.flower.server import test_resuming as real
from tests.flower.server.test_own_strategies import (
    MODEL,
    QUIET,
    ROUNDS,
    Nodes,
    assert_same_model,
    built,
    cut_after,
    private,
)


class Phase(enum.Enum):
    LATE = 1


class Pair(NamedTuple):
    number: int
    array: np.ndarray


@dataclass(frozen=True)
class Best:
    score: float
    pairs: list


class Keeping(FedAvg):
    """Calls `change` with itself in each round's step."""

    def __init__(self, change, **attributes):
        super().__init__(fraction_evaluate=0.0)
        self.change = change
        vars(self).update(attributes)

    def aggregate_train(self, server_round, replies):
        self.change(self, server_round)
        return super().aggregate_train(server_round, replies)


def run(inner, path, **options):
    strategy = private(inner, checkpoint=path / "run.npz")
    return strategy.start(Nodes(MVUMod(QUIET), nodes=2), record(MODEL), 3, **options)


def resumed(build, path):
    with pytest.raises(KeyboardInterrupt):
        run(build(), path, evaluate_fn=cut_after(3))
    inner = build()
    run(inner, path)
    return inner


def values():
    return {
        "plain": [None, True, 2**80, float("inf"), "é", b"\0\xff", Path("a/b"), Phase.LATE],
        "keys": {1: (2, 3), (4, "x"): {5}, "y": frozenset({6})},
        "numpy": [np.float32(0.1), np.int8(3), np.arange(6.0).reshape(2, 3).T[::2], np.array("a")],
        "collections": [Counter("aab"), OrderedDict(b=1, a=2), deque([1, 2], maxlen=2)],
        "by_node": defaultdict(list, {7: [1.5]}),
        "objects": [Best(0.5, [Pair(1, np.ones(2))]), SimpleNamespace(at=datetime(2020, 1, 2))],
        "records": [record(MODEL), MetricRecord({"a": [1.0]}), ConfigRecord({"b": b"c"})],
        "min_loss": 0.25,
    }


def test_values_of_every_common_type_come_back_as_they_were(tmp_path):
    def change(self, number):
        if number == 1:
            vars(self).update(values())
            del self.early

    inner = resumed(lambda: Keeping(change, early=1), tmp_path)
    assert not hasattr(inner, "early")
    for name, value in values().items():
        assert repr(getattr(inner, name)) == repr(value)
    assert [each.data for each in inner.records[0].values()] == [
        each.data for each in record(MODEL).values()
    ]


def test_objects_are_filled_in_place_and_those_that_parted_stay_apart(tmp_path):
    histories = []

    def build():
        histories.append([])
        shared = {}
        generators = [random.Random(1), np.random.default_rng(1), np.random.RandomState(1)]
        return Keeping(change, history=histories[-1], generators=generators, a=shared, b=shared)

    def change(self, number):
        self.history.append([generator.random() for generator in self.generators])
        if number == 1:
            self.generators += [random.Random(2), np.random.RandomState(2)]
            self.a = {"a": 1}
            self.b = {"b": 2}

    inner = resumed(build, tmp_path)
    assert histories[1] == histories[0]
    assert (inner.a, inner.b) == ({"a": 1}, {"b": 2})


def test_a_mask_that_the_app_draws_anew_each_time_stays_the_first_one(tmp_path):
    masks = iter(np.eye(2))
    inner = resumed(lambda: Keeping(lambda *_: None, mask=next(masks).copy()), tmp_path)
    assert inner.mask.tolist() == [1, 0]


def test_a_torch_optimiser_and_its_schedule_go_on(tmp_path):
    import torch

    def build():
        weight = torch.ones(2, requires_grad=True)
        optimiser = torch.optim.Adam([weight], lr=0.1)
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.5)
        built_ones.append(Keeping(change, weight=weight, optimiser=optimiser, schedule=schedule))
        return built_ones[-1]

    def change(self, number):
        self.weight.grad = self.weight.detach() * number
        self.optimiser.step()
        self.schedule.step()
        if number == 1:
            self.half = torch.tensor(0.3, dtype=torch.bfloat16)

    built_ones = []
    inner = resumed(build, tmp_path)
    assert torch.equal(inner.weight, built_ones[0].weight)
    assert torch.equal(inner.half, built_ones[0].half)


def test_a_counter_of_the_class_and_a_slot_come_back(tmp_path):
    class Counting(Keeping):
        __slots__ = ("first",)
        rounds = 0

    def build():
        Counting.rounds = 0  # As in a new process.
        return Counting(change)

    def change(self, number):
        Counting.rounds += 1
        if number == 1:
            self.first = "seen"

    assert (resumed(build, tmp_path).first, Counting.rounds) == ("seen", 3)


@pytest.mark.parametrize(
    ("change", "attributes"),
    [
        (lambda self, _: next(self.thing), lambda: {"thing": itertools.count()}),
        (lambda self, number: setattr(self, "thing", lambda: number), lambda: {"thing": len}),
        (lambda self, _: self.thing.append(threading.Lock()), lambda: {"thing": []}),
    ],
)
def test_state_that_cannot_be_stored_stops_a_resumed_run_until_the_strategy_answers_for_it(
    change, attributes, tmp_path
):
    class Mended(Keeping):
        def state_dict(self):
            return {}

        def load_state_dict(self, state):
            pass

    Mended.__name__ = "Keeping"
    with pytest.raises(KeyboardInterrupt):
        run(Keeping(change, **attributes()), tmp_path, evaluate_fn=cut_after(2))
    content = (tmp_path / "run.npz").read_bytes()
    with pytest.raises(ValueError, match=r"its thing \(.*nothing more was spent.*state_dict"):
        run(Keeping(change, **attributes()), tmp_path)
    assert (tmp_path / "run.npz").read_bytes() == content
    assert len(run(Mended(change, **attributes()), tmp_path).train_metrics_clientapp) == 3


def test_a_strategys_own_state_dict_is_used(tmp_path):
    class Own(Keeping):
        def state_dict(self):
            return {"next": self.last + 1}

        def load_state_dict(self, state):
            self.numbers = itertools.count(state["next"])

    def change(self, _):
        self.last = next(self.numbers)

    assert resumed(lambda: Own(change, numbers=itertools.count(1), last=0), tmp_path).last == 3


def test_a_tool_whose_state_cannot_be_seen_is_named_and_a_data_set_is_not_stored(tmp_path, caplog):
    data = np.ones(2**18)
    resumed(lambda: Keeping(lambda *_: None, writer=threading.Lock(), data=data), tmp_path)
    assert "objects in writer as they were newly made" in caplog.text
    checkpoint = Checkpoint(tmp_path / "run.npz")
    checkpoint.load()
    assert not checkpoint.arrays["attributes"]


class Handle:
    def __del__(self):
        pass


@pytest.mark.parametrize("name", ["lazy:module", f"{__name__}:Handle", "threading:Thread"])
def test_a_stored_name_imports_nothing_and_builds_no_object_with_resources(name, monkeypatch):
    lazy = ModuleType("lazy")
    lazy.__getattr__ = pytest.fail
    monkeypatch.setitem(sys.modules, "lazy", lazy)
    with pytest.raises(LostError):
        TrackedValue("thing", None).restore(Stored(["object", [name, []], False], {}))


def test_a_real_run_resumes_with_its_state_by_default_and_pays_for_nothing_twice(tmp_path):
    class Choosing(Keeping):
        def configure_train(self, server_round, arrays, config, grid):
            self.fraction_train *= 0.99
            return super().configure_train(server_round, arrays, config, grid)

    def train(stop_after):
        sites = real.Sites(tmp_path, real.SILOS, stop_after)
        inner = Choosing(lambda self, number: self.steps.append(number), steps=[])
        real.train(sites, inner)
        return sites, inner

    with pytest.raises(KeyboardInterrupt):
        train(stop_after=5)
    assert len(kept_runs.kept_runs()) == 1
    sites, inner = train(stop_after=None)
    assert inner.steps == [1, 2, 3, 4]
    assert inner.fraction_train == pytest.approx(0.99**4)
    assert sum(sites.reports()) == 2 * 4


@pytest.mark.parametrize("kind", [FedAvgM, FedAdam])
def test_a_subclass_takes_up_an_optimisers_state_that_has_the_trained_arrays_alone(kind, tmp_path):
    """Earlier releases stored it so, as Flower's own classes still do."""
    subclass = type(kind.__name__, (kind,), {})
    for each, rounds in ((kind, 2), (subclass, ROUNDS)):
        strategy = private(built(each), checkpoint=tmp_path / "run.npz")
        result = strategy.start(Nodes(MVUMod(QUIET)), record(MODEL), rounds)
    assert_same_model(result, built(kind).start(Nodes(), record(MODEL), ROUNDS))
