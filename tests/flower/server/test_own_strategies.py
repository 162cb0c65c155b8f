"""Strategies of the Message API, and what apps write in subclasses, against plain Flower.

A payload's noise has a deviation of 0.0004. Models must agree to within 0.01, which is at least
eight deviations of what momentum makes of that.
"""

import random
from collections import Counter

import numpy as np
import pytest
from flwr.app import Array, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import (
    FedAdagrad,
    FedAdam,
    FedAvg,
    FedAvgM,
    FedProx,
    FedYogi,
    Strategy,
)

from flwr_mvu import Budget, FedAutoStep, GaussianMechanism, LocalGrid, MVUMod, MVUStrategy
from flwr_mvu.flower.server.interception import view_of
from tests.flower.fakes import answer, client_app, is_hello, numpy, record

QUIET = GaussianMechanism(1e-4, clip_norm=4.0)
ROUNDS = 4
MODEL = {
    "w": np.float32([0.5, -0.2, 0.05, 1.0]),
    "steps": np.array(3),
    "frozen": np.float32([0.3, 0.7]),
    "b": np.float32([0.1]),
}


def trained(arrays, config, node):
    """Return a node's model. Nodes differ, unless the strategy draws them by lot."""
    goal = 2.0 if config.get("alike") else 1.0 + node / 4
    rate = config.get("rate", 0.5) / (1 + config.get("proximal-mu", 0))
    moved = {name: arrays[name] + np.float32(rate) * (goal - arrays[name]) for name in ("w", "b")}
    return arrays | moved


class Nodes(LocalGrid):
    """Counts the messages of each round, and stops the server at the first of `cut_in`."""

    def __init__(self, *mods, nodes=4, cut_in=None):
        app = client_app(*mods, handler=self.train)
        app.evaluate()(self.evaluate)
        super().__init__(app, nodes)
        self.asked = Counter()
        self.cut_in = cut_in

    def train(self, message, context):
        arrays = numpy(message.content["arrays"])
        return answer(message, trained(arrays, message.content["config"], context.node_id))

    def evaluate(self, message, context):
        loss = float(message.content["arrays"]["w"].numpy().sum())
        metrics = MetricRecord({"loss": loss, "num-examples": 1})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    def replies_to(self, message):
        if not is_hello(message):
            number = message.content["config"]["server-round"]
            if number == self.cut_in:
                raise KeyboardInterrupt
            self.asked[message.metadata.message_type, number] += 1
        return super().replies_to(message)


def private(inner, kind=MVUStrategy, **options):
    return kind(inner, QUIET, exclude=["frozen"], **options)


def assert_same_model(result, plain):
    arrays = numpy(result.arrays)
    assert list(arrays) == list(MODEL)
    for name, array in numpy(plain.arrays).items():
        assert arrays[name].dtype == MODEL[name].dtype
        assert arrays[name] == pytest.approx(array, abs=0.01), name


def cut_after(last):
    def cut(number, _):
        if number == last:
            raise KeyboardInterrupt

    return cut


class Schedule(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        self.fraction_train = [0.0, 0.5, 0.0, 0.75][server_round - 1]
        config["alike"] = True
        return super().configure_train(server_round, arrays, config, grid)


class Shrinking(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        self.fraction_train *= 0.8
        self.min_train_nodes = 1
        config["alike"] = True
        return super().configure_train(server_round, arrays, config, grid)

    def configure_evaluate(self, server_round, arrays, config, grid):
        self.fraction_evaluate = 0.75 * (server_round % 2 == 0)
        return super().configure_evaluate(server_round, arrays, config, grid)


class OwnChoice(FedAvg):
    """It draws by a generator of its own, and writes its own messages."""

    def __init__(self, **options):
        super().__init__(**options)
        self.lot = random.Random(3)

    def configure_train(self, server_round, arrays, config, grid):
        for node in self.lot.sample(sorted(grid.get_node_ids()), 1 + server_round % 3):
            own = ConfigRecord({"server-round": server_round, "rate": 1 / node})
            yield Message(RecordDict({"arrays": arrays, "config": own}), node, "train")


class Filtering(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        even = [node for node in grid.get_node_ids() if node % 2 == server_round % 2]
        part = view_of(grid, get_node_ids=lambda: even)
        return list(super().configure_train(server_round, arrays, config, part))


class Both(FedProx, FedAdam):
    def __init__(self, **options):
        FedAdam.__init__(self, **options)
        self.proximal_mu = 0.5


class Decay:
    def configure_train(self, server_round, arrays, config, grid):
        if server_round == 2:
            self.eta /= 2
            config["rate"] = 0.3
        return super().configure_train(server_round, arrays, config, grid)


class WithMixin(Decay, FedYogi):
    pass


class OwnMomentum(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        self.before = numpy(arrays)
        if server_round == 1:
            self.speed = {name: np.zeros(array.shape) for name, array in self.before.items()}
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round, replies):
        arrays, metrics = super().aggregate_train(server_round, replies)
        for name, array in numpy(arrays).items():
            self.speed[name] *= 0.8
            self.speed[name] += array - self.before[name]
        return record({name: self.before[name] + self.speed[name] for name in arrays}), metrics


class OwnMean(FedAvg):
    def aggregate_train(self, server_round, replies):
        models = [numpy(reply.content["arrays"]) for reply in replies]
        weights = [reply.content["metrics"]["num-examples"] for reply in replies]
        return record(
            {name: np.average([each[name] for each in models], 0, weights) for name in MODEL}
        ), None


def pruned(arrays):
    return record(numpy(arrays) | {"w": arrays["w"].numpy() * np.float32([1, 0, 1, 0])})


class PrunesOnTheWayDown(FedAdam):
    def configure_train(self, server_round, arrays, config, grid):
        return super().configure_train(server_round, pruned(arrays), config, grid)


class ChangesEachMessage(FedAvgM):
    def configure_train(self, server_round, arrays, config, grid):
        messages = list(super().configure_train(server_round, arrays, config, grid))
        for message in messages:
            if message.metadata.dst_node_id == 2:
                message.content = RecordDict({**message.content, "arrays": pruned(arrays)})
        return messages


class ChangesTheResult(FedAvgM):
    def aggregate_train(self, server_round, replies):
        arrays, metrics = super().aggregate_train(server_round, replies)
        arrays["w"] = Array(arrays["w"].numpy().clip(-1, 1.2))
        arrays["steps"] = Array(np.array(10 * server_round))
        arrays["frozen"] = Array(arrays["frozen"].numpy() / 2)
        return arrays, metrics


class UsesTheHelper(FedAdam):
    def aggregate_train(self, server_round, replies):
        mean, metrics = FedAvg.aggregate_train(self, server_round, replies)
        _, momentum, _ = self._compute_deltat_and_mt(mean)
        return record({k: x + 3 * momentum[k] for k, x in self.current_arrays.items()}), metrics


class ReadsAdamsState(FedAdam):
    def aggregate_train(self, server_round, replies):
        arrays, metrics = super().aggregate_train(server_round, replies)
        return record({k: x + self.m_t[k] for k, x in numpy(arrays).items()}), metrics


class HoldsAnother(FedAvg):
    def __init__(self, **options):
        super().__init__(**options)
        self.other = FedAdam(**options)

    def configure_train(self, *arguments):
        return self.other.configure_train(*arguments)

    def aggregate_train(self, *arguments):
        return self.other.aggregate_train(*arguments)


MOMENTUM = {"server_momentum": 0.6, "server_learning_rate": 0.8}
OPTIONS = {FedProx: {"proximal_mu": 1.0}}
STRATEGIES = [
    *(FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad, FedProx),
    *(Schedule, Shrinking, OwnChoice, Filtering, Both, WithMixin, OwnMomentum, OwnMean),
    *(PrunesOnTheWayDown, ChangesEachMessage, ChangesTheResult),
    *(UsesTheHelper, ReadsAdamsState, HoldsAnother),
]


def built(kind):
    options = MOMENTUM if issubclass(kind, FedAvgM) else OPTIONS.get(kind, {})
    return kind(fraction_evaluate=0.0, **options)


@pytest.mark.parametrize("kind", STRATEGIES)
def test_a_strategy_matches_plain_flower_also_when_it_is_resumed(kind, tmp_path):
    plain_nodes = Nodes()
    plain = built(kind).start(plain_nodes, record(MODEL), ROUNDS)
    nodes = Nodes(MVUMod(QUIET))
    result = private(built(kind)).start(nodes, record(MODEL), ROUNDS)
    assert_same_model(result, plain)
    assert nodes.asked == plain_nodes.asked
    assert result.evaluate_metrics_clientapp.keys() == plain.evaluate_metrics_clientapp.keys()

    def resume(cut_in=None, **options):
        strategy = private(built(kind), checkpoint=tmp_path / "run.npz")
        return strategy.start(Nodes(MVUMod(QUIET), cut_in=cut_in), record(MODEL), ROUNDS, **options)

    with pytest.raises(KeyboardInterrupt):  # The answer is stored, and its step is not.
        resume(evaluate_fn=cut_after(2))
    with pytest.raises(KeyboardInterrupt):
        resume(cut_in=4)
    assert_same_model(resume(), plain)


@pytest.mark.parametrize("kind", [WithMixin, OwnChoice, OwnMomentum, FedAvgM])
@pytest.mark.parametrize("last", [1, 2])
def test_the_same_objects_go_on_after_ctrl_c(kind, last, tmp_path):
    plain = built(kind).start(Nodes(), record(MODEL), ROUNDS)
    strategy = private(built(kind), checkpoint=tmp_path / "run.npz")
    with pytest.raises(KeyboardInterrupt):
        strategy.start(Nodes(MVUMod(QUIET), cut_in=last), record(MODEL), ROUNDS)
    assert_same_model(strategy.start(Nodes(MVUMod(QUIET)), record(MODEL), ROUNDS), plain)


class Halving:
    """Halves the weights on their way down and after the step, ever less."""

    divisor = 2.0

    def scaled(self, arrays):
        return record(numpy(arrays) | {"w": arrays["w"].numpy() / np.float32(self.divisor)})

    def configure_train(self, server_round, arrays, config, grid):
        messages = super().configure_train(server_round, arrays, config, grid)
        contents = [(each.content, each.metadata.dst_node_id) for each in messages]
        sent = self.scaled(arrays)
        return [Message(RecordDict({**c, "arrays": sent}), node, "train") for c, node in contents]

    def aggregate_train(self, server_round, replies):
        arrays, metrics = super().aggregate_train(server_round, replies)
        self.divisor = (self.divisor + 1) / 2
        return self.scaled(arrays), metrics


def test_a_subclass_of_the_private_strategy_changes_messages_and_keeps_its_state(tmp_path):
    class Plain(Halving, FedAvg):
        pass

    class Private(Halving, MVUStrategy):
        pass

    def run(**options):
        strategy = private(built(FedAvg), Private, checkpoint=tmp_path / "run.npz")
        return strategy.start(Nodes(MVUMod(QUIET)), record(MODEL), ROUNDS, **options)

    with pytest.raises(KeyboardInterrupt):
        run(evaluate_fn=cut_after(3))
    assert_same_model(run(), built(Plain).start(Nodes(), record(MODEL), ROUNDS))


class Wrapper(Strategy):
    def __init__(self, strategy):
        self.strategy = strategy

    def configure_train(self, server_round, arrays, config, grid):
        return self.strategy.configure_train(server_round, pruned(arrays), config, grid)

    def aggregate_train(self, *arguments):
        return self.strategy.aggregate_train(*arguments)

    def configure_evaluate(self, *arguments):
        return self.strategy.configure_evaluate(*arguments)

    def aggregate_evaluate(self, *arguments):
        return self.strategy.aggregate_evaluate(*arguments)

    def summary(self):
        pass


def test_a_wrapper_works_around_the_private_strategy_and_is_refused_inside():
    plain = Wrapper(FedAdam()).start(Nodes(), record(MODEL), ROUNDS)
    result = Wrapper(private(FedAdam())).start(Nodes(MVUMod(QUIET)), record(MODEL), ROUNDS)
    assert_same_model(result, plain)
    losses = [each.evaluate_metrics_clientapp[ROUNDS]["loss"] for each in (result, plain)]
    assert losses[0] == pytest.approx(losses[1], abs=0.03)
    with pytest.raises(ValueError, match="put it around the private one"):
        private(Wrapper(FedAdam()))


def test_a_chosen_node_without_budget_is_left_out_and_the_run_goes_on():
    class InTurn(FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            config["server-round"] = server_round
            node = [2, 2, 3, 4][server_round - 1]
            return [Message(RecordDict({"arrays": arrays, "config": config}), node, "train")]

    budget = Budget(2.0)
    mechanism = GaussianMechanism.for_budget(budget, reports=1)
    nodes = Nodes(MVUMod(mechanism))
    strategy = MVUStrategy(built(InTurn), mechanism, budget)
    strategy.start(nodes, record(MODEL), ROUNDS)
    assert strategy.epsilon <= 2
    assert list(nodes.asked) == [("train", 1), ("train", 3), ("train", 4)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda arrays: {"w": arrays["w"]}, "mvu-exclude"),
        (lambda arrays: dict(sorted(arrays.items())), "another order"),
        (lambda arrays: arrays | {"w": arrays["w"].astype(np.int8)}, "types"),
        (None, "several messages for one node"),
    ],
)
def test_messages_whose_mean_would_be_wrong_are_refused_before_any_spend(change, cause):
    class Odd(FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            sent = record(change(numpy(arrays))) if change else arrays
            messages = list(super().configure_train(server_round, sent, config, grid))
            return messages if change else messages * 2

    nodes = Nodes(MVUMod(QUIET))
    strategy = private(built(Odd))
    with pytest.raises(ValueError, match=cause):
        strategy.start(nodes, record(MODEL), ROUNDS)
    assert (strategy.epsilon, nodes.asked) == (0, {})


def own_train_message(server_round, arrays):
    config = ConfigRecord({"server-round": server_round})
    return [Message(RecordDict({"arrays": arrays, "config": config}), 2, "train")]


class TrainsAfterwards(FedAvg):
    way = "send_and_receive"

    def start(self, grid, initial_arrays, num_rounds):
        super().start(grid, initial_arrays, 1)
        getattr(grid, self.way)(own_train_message(2, initial_arrays))


class PushesAfterwards(TrainsAfterwards):
    way = "push_messages"


class SendsTwice(FedAvg):
    def start(self, grid, initial_arrays, num_rounds):
        messages = self.configure_train(1, initial_arrays, ConfigRecord(), grid)
        for _ in range(2):
            grid.send_and_receive(messages)


class TrainsToEvaluate(FedAvg):
    def configure_evaluate(self, server_round, arrays, config, grid):
        return own_train_message(2, arrays)


class TrainsOnTheSide(FedAvg):
    def configure_evaluate(self, server_round, arrays, config, grid):
        grid.send_and_receive(own_train_message(2, arrays))


@pytest.mark.parametrize(
    "kind", [TrainsAfterwards, PushesAfterwards, SendsTwice, TrainsToEvaluate, TrainsOnTheSide]
)
def test_no_train_message_goes_out_that_the_stated_epsilon_lacks(kind):
    nodes = Nodes(MVUMod(QUIET))
    strategy = private(built(kind))
    with pytest.raises(ValueError, match="a train message"):
        strategy.start(nodes, record(MODEL), ROUNDS)
    assert nodes.asked == {("train", 1): 4}
    assert strategy.epsilon == pytest.approx(QUIET.epsilon(1e-5, 1, dimension=5))


def test_a_rate_that_is_kept_in_the_class_decays():
    class Decaying(FedAvg):
        rate = 1.0

        def aggregate_train(self, server_round, replies):
            type(self).rate /= 2
            return super().aggregate_train(server_round, replies)

    private(built(Decaying)).start(Nodes(MVUMod(QUIET)), record(MODEL), 3)
    assert Decaying.rate == 1 / 8


def test_a_median_of_the_replies_is_refused_and_one_of_the_weights_is_not():
    class Robust(FedAvg):
        def aggregate_train(self, server_round, replies):
            models = [numpy(reply.content["arrays"]) for reply in replies]
            return record({k: np.median([each[k] for each in models], 0) for k in MODEL}), None

    class Logging(Robust):
        def aggregate_train(self, server_round, replies):
            return super().aggregate_train(server_round, replies)

    class Curious(FedAvg):
        def aggregate_train(self, server_round, replies):
            arrays, _ = super().aggregate_train(server_round, replies)
            return arrays, MetricRecord({"median": float(np.median(arrays["w"].numpy()))})

    for kind in (Robust, Logging):
        with pytest.raises(ValueError, match="individual updates"):
            private(built(kind))
    result = private(built(Curious)).start(Nodes(MVUMod(QUIET)), record(MODEL), 1)
    assert "median" in result.train_metrics_clientapp[1]


def test_a_strategy_that_wants_more_replies_stops_after_three_rounds():
    class Quorum(FedAvg):
        def aggregate_train(self, server_round, replies):
            return super().aggregate_train(server_round, replies if len(replies) > 2 else [])

    nodes = Nodes(MVUMod(QUIET))
    with pytest.raises(ValueError, match="one reply, the mean"):
        private(built(Quorum)).start(nodes, record(MODEL), 50)
    assert len(nodes.asked) == 3


def test_the_round_in_which_a_strategy_missed_a_metric_is_not_paid_for_again(tmp_path):
    class Curious(FedAvg):
        key = "loss"

        def aggregate_train(self, server_round, replies):
            self.seen = [reply.content["metrics"][self.key] for reply in replies]
            return super().aggregate_train(server_round, replies)

    nodes = Nodes(MVUMod(QUIET))
    with pytest.raises(ValueError, match="looked for 'loss'"):
        private(built(Curious), checkpoint=tmp_path / "run.npz").start(nodes, record(MODEL), 2)
    Curious.key = "mvu-payloads"
    inner = built(Curious)
    private(inner, checkpoint=tmp_path / "run.npz").start(nodes, record(MODEL), 2)
    assert (inner.seen, list(nodes.asked.values())) == ([4], [4, 4])


class Saving:
    def aggregate_train(self, server_round, replies):
        self.saved, metrics = super().aggregate_train(server_round, replies)
        return self.saved, metrics


@pytest.mark.parametrize("kind", [FedAvgM, FedAdam, FedAutoStep, OwnMomentum])
@pytest.mark.parametrize("is_subclassed", [False, True])
def test_running_statistics_are_averaged_under_every_optimiser(kind, is_subclassed):
    def train(message, context):
        arrays = numpy(message.content["arrays"])
        own = {"bn.running_var": 0.01 * context.node_id, "bn.running_mean": context.node_id / 4}
        moved = {name: (arrays[name] + value) / 2 for name, value in own.items()}
        return answer(message, trained(arrays, {}, context.node_id) | moved)

    model = record(MODEL | {"bn.running_mean": np.zeros(2), "bn.running_var": np.ones(2)})
    plain = built(FedAvg).start(LocalGrid(client_app(handler=train), 2), model, 6)
    inner = built(type("Own", (Saving, kind), {}) if is_subclassed else kind)
    grid = LocalGrid(client_app(MVUMod(QUIET), handler=train), 2)
    result = private(inner, include_running_stats=True).start(grid, model, 6)
    saves_flowers_step = is_subclassed and kind is not OwnMomentum
    for arrays in (result.arrays, inner.saved if saves_flowers_step else result.arrays):
        for name in ("bn.running_mean", "bn.running_var"):
            assert arrays[name].numpy() == pytest.approx(plain.arrays[name].numpy(), abs=5e-3)
