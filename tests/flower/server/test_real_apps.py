"""The subclasses, models and faults of ordinary Flower apps."""

import time

import numpy as np
import pytest
import torch
from flwr.app import Array, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.client.mod import secaggplus_mod
from flwr.clientapp.mod import arrays_size_mod, message_size_mod
from flwr.serverapp.strategy import FedAdam, FedAvg, FedAvgM
from flwr.serverapp.strategy.fedopt import FedOpt
from opacus.layers import DPLSTM
from torch import nn

from flwr_mvu import Budget, GaussianMechanism, MVUMechanism, MVUMod, MVUStrategy
from flwr_mvu import example_level_reply as reply_privately
from tests.flower.fakes import (
    NEARLY_EXACT,
    Grid,
    add_one,
    after_the_hello,
    answer,
    catching,
    client_app,
    context,
    never_called,
    numpy,
    record,
    request,
)

SMALL = {"w": np.zeros(3, np.float32)}
MIXED = SMALL | {"steps": np.array(3), "mask": np.array([0, -np.inf]), "frozen": np.ones(2, "f2")}
LOUD = GaussianMechanism(1.0)


def run(inner=None, model=SMALL, rounds=1, nodes=None, mechanism=NEARLY_EXACT, start=(), **options):
    grid = Grid(nodes or [client_app(MVUMod(mechanism))] * 2)
    strategy = MVUStrategy(inner or FedAvg(fraction_evaluate=0.0), mechanism, **options)
    return strategy.start(grid, record(model), rounds, **dict(start))


class Decaying(FedAvgM):
    def configure_train(self, server_round, arrays, config, grid):
        if server_round == 2:
            config["lr"] /= 2
            self.server_learning_rate /= 2
        return super().configure_train(server_round, arrays, config, grid)


@pytest.mark.parametrize("stops", [[4], [1, 3, 4]])
def test_a_decayed_rate_stays_decayed_even_over_a_resume(stops, tmp_path):
    rates = []

    def handler(message, where):
        rates.append(message.content["config"]["lr"])
        return add_one(message, where)

    for rounds in stops:
        inner = Decaying(1.0, 0.0, 1, 1, 1, server_learning_rate=2.0)
        node, start = (
            client_app(MVUMod(NEARLY_EXACT), handler=handler),
            {"train_config": ConfigRecord({"lr": 0.1})},
        )
        result = run(inner, SMALL, rounds, [node], start=start, checkpoint=tmp_path / "run.npz")
    assert rates == [0.1, 0.05, 0.05, 0.05]
    assert result.arrays["w"].numpy() == pytest.approx([5] * 3, abs=0.03)


@pytest.mark.parametrize("kind", [FedAvg, FedAvgM, FedAdam])
def test_a_subclass_starts_adds_a_metric_and_saves_the_whole_model(kind):
    class Saving(kind):
        def start(self, grid, initial_arrays, num_rounds=3, note=None):
            self.note = note
            return super().start(grid, initial_arrays, num_rounds)

        def aggregate_train(self, server_round, replies):
            arrays, metrics = super().aggregate_train(server_round, replies)
            self.saved, metrics["round"] = numpy(arrays), server_round
            return arrays, metrics

    inner = Saving(fraction_evaluate=0.0)
    result = run(inner, MIXED, 2, start={"note": "hello"}, exclude="frozen")
    assert (type(inner), inner.note) == (Saving, "hello")
    assert result.train_metrics_clientapp[2]["round"] == 2
    assert result.train_metrics_clientapp[2]["mvu-payloads"] == 2
    assert list(inner.saved) == list(MIXED)
    for name, array in numpy(result.arrays).items():
        assert inner.saved[name].dtype == MIXED[name].dtype
        assert np.array_equal(inner.saved[name], array)
        assert np.array_equal(array, MIXED[name]) == (name != "w")


def test_a_subclass_with_its_own_optimiser():
    class Halving(FedOpt):
        def aggregate_train(self, server_round, replies):
            arrays, metrics = super().aggregate_train(server_round, replies)
            delta = self._compute_deltat_and_mt(arrays)[0]
            return record({k: x + delta[k] / 2 for k, x in self.current_arrays.items()}), metrics

    assert run(Halving(fraction_evaluate=0.0), MIXED).arrays["w"].numpy()[0] == pytest.approx(
        0.5, abs=0.01
    )


def test_a_start_that_cannot_resume_is_refused(tmp_path):
    class Own(FedAvg):
        start = never_called

    with pytest.raises(ValueError, match="Leave the checkpoint out"):
        run(Own(fraction_evaluate=0.0), checkpoint=tmp_path / "run.npz")


def test_reading_client_metrics_is_explained():
    class Curious(FedAvg):
        def aggregate_train(self, server_round, replies):
            return [reply.content["metrics"]["loss"] for reply in replies]

    with pytest.raises(ValueError, match=r"Curious looked for 'loss'.*would reveal the data"):
        run(Curious(fraction_evaluate=0.0))


@pytest.mark.parametrize("trained_before", [False, True])
def test_keras_moving_statistics_are_refused_until_they_are_excluded(trained_before):
    rng = np.random.default_rng(0)
    norm = [np.ones(4), np.zeros(4), np.zeros(4), np.ones(4)]
    norm = [each + trained_before * rng.random(4) for each in norm]
    arrays = [rng.normal(size=(3, 4)), np.zeros(4), *norm, rng.normal(size=(4, 2)), np.zeros(2)]
    model = {str(index): array for index, array in enumerate(arrays)}
    with pytest.raises(ValueError, match='add "4, 5" to mvu-exclude'):
        run(model=model, mechanism=LOUD)
    result = numpy(run(model=model, mechanism=LOUD, exclude=["4", "5"]).arrays)
    assert [name for name in model if np.array_equal(model[name], result[name])] == ["4", "5"]


class Language(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.lstm = nn.Embedding(9, 4), DPLSTM(4, 4, batch_first=True)
        self.body, self.head = nn.Linear(4, 4).requires_grad_(False), nn.Linear(4, 9, bias=False)
        self.head.weight = self.embed.weight
        self.register_buffer("mask", torch.ones(4, 4).tril())

    def forward(self, x):
        return self.head(self.body(self.lstm(self.embed(x))[0][:, -1] @ self.mask))


def arrays_of(model):
    return {name: tensor.numpy().copy() for name, tensor in model.state_dict().items()}


@pytest.mark.parametrize("example_level", [False, True])
def test_constants_stay_ties_hold_and_each_parameter_is_sent_once(example_level, caplog):
    model, data = Language(), [(torch.tensor([1, 2]), 3)]
    first = arrays_of(model)

    def handler(message, _):
        if example_level:
            return reply_privately(message, model, nn.functional.cross_entropy, data)
        return answer(
            message, {n: a + ("body" not in n) for n, a in numpy(message.content["arrays"]).items()}
        )

    mechanism = (
        GaussianMechanism(1.0, adjacency="add-remove", batch_size=1) if example_level else LOUD
    )
    nodes = [client_app(MVUMod(mechanism), handler=handler)] * 2
    result = run(model=first, rounds=2, nodes=nodes, mechanism=mechanism)
    last, size = numpy(result.arrays), sum(p.numel() for p in model.parameters())
    assert result.train_metrics_clientapp[1]["mvu-upload-bytes"] == 2 * (32 + 4 * size)
    assert np.array_equal(last["mask"], first["mask"])
    assert np.array_equal(last["body.weight"], first["body.weight"]) == example_level
    assert '"body.*" to mvu-exclude' in caplog.text
    for copy, original in (
        ("embed.weight", "head.weight"),
        ("lstm.weight_ih_l0", "lstm.l0.ih.weight"),
    ):
        assert np.array_equal(last[copy], last[original])
        assert not np.array_equal(last[copy], first[copy])


def test_copied_layers_are_trained_apart_unless_they_are_declared_tied(caplog):
    model = arrays_of(nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 1, 4), 2, None, False))
    model["identity"] = np.eye(4, dtype=np.float32)
    for tied in (None, {"layers.0": "layers.1"}):
        last = numpy(run(model=model, mechanism=LOUD, tied=tied).arrays)
        for name in ("linear1.weight", "norm1.bias"):
            assert np.array_equal(last[f"layers.0.{name}"], last[f"layers.1.{name}"]) == bool(tied)
        assert not np.array_equal(last["identity"], model["identity"])
    assert "to mvu-tied" in caplog.text
    with pytest.raises(ValueError, match="cannot be tied"):
        run(model=model, tied={"layers.0": "typo"})


def test_a_pattern_can_leave_out_all_but_the_head():
    model = {"body.weight": np.arange(3.0), "fc.weight": np.arange(4.0)}
    last = run(model=model, exclude=["*", "!fc.*"]).arrays
    assert np.array_equal(last["body.weight"].numpy(), model["body.weight"])
    assert last["fc.weight"].numpy() == pytest.approx(model["fc.weight"] + 1, abs=0.01)


def test_a_guess_can_be_overruled():
    model = SMALL | {"gate": np.tril(np.ones((3, 3)))}
    last = run(model=model, exclude=["!gate"]).arrays["gate"].numpy()
    assert last == pytest.approx(model["gate"] + 1, abs=0.01)


def test_bfloat16_is_refused_by_name_or_left_whole():
    model = record(SMALL)
    model["half"] = Array("bfloat16", (2,), model["w"].stype, Array(np.zeros(2, "V2")).data)
    grid = Grid([client_app(MVUMod(LOUD), handler=lambda message, _: answer(message, SMALL))] * 2)
    with pytest.raises(ValueError, match="half cannot be trained in bfloat16"):
        MVUStrategy(FedAvg(fraction_evaluate=0.0), LOUD).start(grid, model, 1)
    result = MVUStrategy(FedAvg(fraction_evaluate=0.0), LOUD, exclude="half").start(grid, model, 1)
    assert result.arrays["half"].dtype == "bfloat16"


def evaluating(values, with_model=False):
    def evaluate(message, _):
        content = RecordDict({"m": MetricRecord({"loss": values, "num-examples": 1})})
        content.update({"arrays": message.content["arrays"]} if with_model else {})
        return Message(content, reply_to=message)

    app = client_app(MVUMod(NEARLY_EXACT))
    app.evaluate()(evaluate)
    return app


def test_metrics_pass_without_the_unchanged_model():
    assert list(evaluating(0.5, True)(request(kind="evaluate"), context()).content) == ["m"]


def test_metrics_of_unequal_length_skip_the_evaluation():
    result = run(FedAvg(), rounds=2, nodes=[evaluating([0.5]), evaluating([0.5, 0.5])])
    assert (len(result.train_metrics_clientapp), result.evaluate_metrics_clientapp) == (2, {})


def without_torch(*_):
    raise ModuleNotFoundError("No module named 'torch'", name="torch")


def unloadable(message, _):
    reason = "An exception was raised when attempting to load `ClientApp`"
    return Message(Error(1, reason), reply_to=message)


@pytest.mark.parametrize(
    ("node", "rounds", "cure"),
    [
        (client_app(MVUMod(NEARLY_EXACT), handler=without_torch), 1, r"flwr-mvu\[torch\]"),
        (unloadable, 0, r"flwr-mvu\[torch\]"),
        (client_app(MVUMod(LOUD)), 0, "Give both sides the same"),
        (client_app(MVUMod(NEARLY_EXACT), handler=lambda *_: 1 / 0), 3, "node's own log"),
        (catching(client_app()), 0, "has not shown that it has MVUMod"),
        (client_app(MVUMod(NEARLY_EXACT), secaggplus_mod), 0, "secaggplus_mod cannot"),
    ],
)
def test_a_run_in_which_every_reply_fails_stops_with_the_cure(node, rounds, cure):
    grid = Grid([node] * 2)
    with pytest.raises(RuntimeError, match=cure):
        MVUStrategy(FedAvg(fraction_evaluate=0.0), NEARLY_EXACT).start(grid, record(SMALL), 50)
    assert len(grid.asked) == 2 * rounds


def test_a_run_that_fails_later_keeps_its_model(caplog):
    def node(message, where):
        is_first = message.content["config"].get("server-round", 1) == 1
        return (client_app(MVUMod(NEARLY_EXACT)) if is_first else unloadable)(message, where)

    result = run(rounds=50, nodes=[node] * 2)
    assert list(result.train_metrics_clientapp) == [1, 2]
    assert result.arrays["w"].numpy() == pytest.approx([1] * 3, abs=0.01)
    assert "training stops here" in caplog.text


@pytest.mark.parametrize(
    ("code", "key"), [(5, "mvu-missing"), (3, "mvu-missing"), (8, "mvu-dropped")]
)
def test_the_superlinks_error_counts_once_under_the_nodes_id(code, key, caplog):
    def dead(message, _):
        reply = Message(Error(code, "Unavailable"), reply_to=message)
        reply.metadata.__dict__["_src_node_id"] = 1
        return reply

    metrics = run(
        nodes=[client_app(MVUMod(NEARLY_EXACT)), after_the_hello(dead)]
    ).train_metrics_clientapp[1]
    assert metrics[key] == metrics["mvu-dropped"] + metrics["mvu-missing"] == 1
    assert "node 11" in caplog.text


def test_a_slow_node_spends_nothing_on_a_closed_round(monkeypatch):
    where, lives = context(), []

    def slow(message, where):
        lives.append(message.metadata.ttl)
        monkeypatch.setattr(time, "time", lambda: message.metadata.created_at + 61)
        return add_one(message, where)

    node = client_app(MVUMod(NEARLY_EXACT), handler=slow)
    with pytest.raises(RuntimeError, match="round closed"):
        run(FedAvg(1.0, 0.0, 1, 1, 1), nodes=[lambda m, _: node(m, where)], start={"timeout": 60})
    assert lives == [60]
    assert "mvu-spend" not in where.state


@pytest.mark.parametrize("size_mod", [message_size_mod, arrays_size_mod])
def test_flowers_size_mods_pass_payloads_and_refusals(size_mod):
    budget = Budget(LOUD.epsilon(dimension=3) * 1.01)
    app = client_app(size_mod, MVUMod(LOUD, budget))

    def node(message, where):
        try:
            return app(message, where)
        except Exception as error:  # As Flower's runtime does.
            return Message(Error(2, f"{type(error)}:<'{error}'>"), reply_to=message)

    metrics = run(rounds=9, nodes=[node] * 2, mechanism=LOUD).train_metrics_clientapp
    assert [each["mvu-payloads"] for each in metrics.values()] == [2, 0]
    assert metrics[2]["mvu-epsilon"] <= budget.epsilon


@pytest.mark.parametrize(
    ("nodes", "dimension", "warned"), [(25, 15, 1), (100, 15, 1), (3000, 15, 0)]
)
def test_the_noise_warning_holds_until_learning_is_likely(nodes, dimension, warned, caplog):
    mechanism = MVUMechanism.for_budget(Budget(8), reports=3)
    silent = [after_the_hello(lambda *_: None)] * nodes
    with pytest.raises(RuntimeError, match="nothing was trained"):
        run(None, {"w": np.zeros(dimension)}, 3, silent, mechanism, budget=Budget(8))
    assert caplog.text.count("example_level_reply or") == caplog.text.count("guide.md") == warned


@pytest.mark.parametrize(
    ("clip_norm", "text"), [(173.0, "far above"), (0.0173, "far below"), (2.0, None)]
)
@pytest.mark.parametrize("example_level", [False, True])
def test_the_node_logs_a_clip_norm_that_is_far_off(clip_norm, text, example_level, caplog):
    def handler(message, _):
        return reply_privately(
            message, nn.Linear(3, 1, False), lambda out, _: out, [(torch.ones(3), 0)]
        )

    options = {"adjacency": "add-remove", "batch_size": 1} if example_level else {}
    mod = MVUMod(GaussianMechanism(1.0, clip_norm, **options))
    mod(request({"weight": np.zeros((1, 3))}), context(), handler if example_level else add_one)
    found = [line for line in caplog.messages if "has norm 1.73" in line]
    assert [text in line for line in found] == [True] * bool(text)


@pytest.mark.parametrize("rounds", [{"mvu-rounds": 6}, {"num-server-rounds": 6}])
@pytest.mark.parametrize("batches", [1, 3])
def test_the_budget_the_rounds_and_a_size_are_enough(rounds, batches, caplog):
    config = {"mvu-epsilon": 2.0, "mvu-examples": 600, "mvu-batches": batches, **rounds}
    model = nn.Linear(400, 1)
    app = client_app(MVUMod(), handler=lambda m, _: reply_privately(m, model, None, []))
    for asked in (6, 7):
        strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), config)
        result = strategy.start(Grid([app] * 2, config), record(arrays_of(model)), asked)
        assert list(result.train_metrics_clientapp) == [1, 2, 3, 4, 5, 6]
        assert 1.96 <= result.train_metrics_clientapp[6]["mvu-epsilon"] <= 2
        assert ("covers 6 of the 7 rounds" in caplog.text) == (asked == 7)
