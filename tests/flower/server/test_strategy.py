import numpy as np
import pytest
from flwr.app import Error, Message
from flwr.serverapp import strategy as flower

from flwr_mvu import Budget, GaussianMechanism, MVUMechanism, MVUMod, MVUStrategy
from tests.flower.fakes import (
    NEARLY_EXACT,
    Grid,
    add_one,
    after_the_hello,
    client_app,
    numpy,
    payloads,
    record,
)

MODEL = {
    "z.half": np.ones(2, np.float16),
    "fortran": np.asfortranarray(np.arange(6, dtype=np.float32).reshape(2, 3)),
    "scalar": np.array(1.0),
    "empty": np.zeros((0, 3), np.float32),
    "attention": np.array([0, -np.inf]),
    "steps": np.array(3),
    "mask": np.array([False, True]),
    "bn.running_mean": np.zeros(2, np.float32),
    "bn.running_var": np.ones(2, np.float32),
}
TRAINED = ["z.half", "fortran", "scalar"]
SMALL = {"w": np.zeros(3, np.float32)}
BUDGET = Budget(4)
MECHANISM = MVUMechanism.for_budget(BUDGET, reports=2)
SILENT = after_the_hello(lambda *_: None)


def fed_avg(**options):
    return flower.FedAvg(fraction_evaluate=0.0, **options)


def good_node(mechanism=NEARLY_EXACT, budget=None):
    return client_app(MVUMod(mechanism, budget))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (flower.FedAvg, {}),
        (flower.FedAvgM, {"server_momentum": 0.5, "server_learning_rate": 0.3}),
        (flower.FedAdam, {}),
        (flower.FedYogi, {}),
        (flower.FedAdagrad, {}),
    ],
)
def test_result_matches_the_unwrapped_strategy_and_keeps_the_models_form(kind, options):
    floats = record({name: MODEL[name].astype(float) for name in TRAINED})
    plain = kind(fraction_evaluate=0.0, **options).start(Grid([client_app()] * 3), floats, 3)
    wrapped = MVUStrategy(kind(fraction_evaluate=0.0, **options), NEARLY_EXACT, exclude="bn.*")
    result = numpy(wrapped.start(Grid([good_node()] * 3), record(MODEL), 3).arrays)
    assert list(result) == list(MODEL)
    for name, array in result.items():
        assert (array.shape, array.dtype) == (MODEL[name].shape, MODEL[name].dtype)
        if name in TRAINED:
            assert array == pytest.approx(plain.arrays[name].numpy(), abs=0.015)
        else:
            assert np.array_equal(array, MODEL[name])


@pytest.mark.parametrize("kind", ["FedMedian", "FedTrimmedAvg", "Krum", "Bulyan", "FedXgbBagging"])
def test_strategies_that_need_individual_updates_are_refused(kind):
    with pytest.raises(ValueError, match="individual updates"):
        MVUStrategy(getattr(flower, kind)(), MECHANISM)


def test_arrays_are_left_out_by_name():
    strategy = MVUStrategy(fed_avg(), NEARLY_EXACT, exclude=["z.*", "scalar", "bn.*"])
    result = strategy.start(Grid([good_node()] * 2), record(MODEL), 1)
    assert result.arrays["z.half"].numpy().tolist() == [1, 1]
    assert result.train_metrics_clientapp[1]["mvu-upload-bytes"] == 2 * (32 + 4 * 6)
    with pytest.raises(ValueError, match="matches no array"):
        MVUStrategy(fed_avg(), NEARLY_EXACT, exclude=["typo", "bn.*"]).start(
            Grid([]), record(MODEL)
        )


def test_included_running_variances_are_never_negative():
    loud = GaussianMechanism(100.0)
    strategy = MVUStrategy(fed_avg(), loud, include_running_stats=True)
    result = strategy.start(Grid([good_node(loud)] * 2), record({"running_var": np.ones(99)}), 1)
    variances = result.arrays["running_var"].numpy()
    assert variances.min() == 0
    assert variances.max() > 1


def test_spend_is_counted_for_each_node_and_the_run_ends_with_the_last_model():
    grid, seen = Grid([good_node(MECHANISM)] * 6), {}
    strategy = MVUStrategy(fed_avg(fraction_train=0.5, min_train_nodes=1), MECHANISM, BUDGET)
    result = strategy.start(grid, record(SMALL), 50, evaluate_fn=seen.__setitem__)
    assert sorted(grid.asked) == sorted([*grid.apps] * 2)
    epsilons = [metrics["mvu-epsilon"] for metrics in result.train_metrics_clientapp.values()]
    assert epsilons[0] == MECHANISM.epsilon(1e-5, 1, dimension=3)
    assert epsilons[-1] == MECHANISM.epsilon(1e-5, 2, dimension=3) <= 4
    assert result.arrays is seen[len(epsilons)]


def test_without_a_budget_spend_is_counted_and_nothing_stops():
    result = MVUStrategy(fed_avg(), MECHANISM).start(
        Grid([good_node(MECHANISM)] * 2), record(SMALL), 5
    )
    assert result.train_metrics_clientapp[5]["mvu-epsilon"] == MECHANISM.epsilon(
        1e-5, 5, dimension=3
    )


def test_nodes_that_refuse_for_their_own_budget_are_not_asked_again():
    grid = Grid([good_node(MECHANISM, BUDGET)] * 2)
    result = MVUStrategy(fed_avg(), MECHANISM).start(grid, record(SMALL), 50)
    assert len(grid.asked) == 6
    assert result.train_metrics_clientapp[3]["mvu-epsilon"] <= 4


def test_both_sides_build_from_the_run_config():
    config = {"mvu-epsilon": 2.0, "mvu-reports": 4, "mvu-max-bytes": 64, "mvu-exclude": "a, b"}
    config["mvu-mechanism"] = "mvu"
    model = record({"a": np.zeros(2), "b": np.zeros(2), "w": np.zeros(1000)})
    strategy = MVUStrategy.from_run_config(fed_avg(), config)
    metrics = strategy.start(
        Grid([client_app(MVUMod())] * 2, config), model, 9
    ).train_metrics_clientapp
    assert list(metrics) == [1, 2, 3, 4]
    assert metrics[4]["mvu-upload-bytes"] == 128
    assert 1.96 <= metrics[4]["mvu-epsilon"] <= 2


def tampering(change):
    def node(message, where):
        reply = good_node()(message, where)
        reply.content["mvu"]["payloads"] = change(payloads(reply)[0])
        return reply

    return node


@pytest.mark.parametrize(
    "bad_node",
    [
        client_app(),
        good_node(MECHANISM),
        tampering(lambda payload: [payload[:-1]]),
        tampering(lambda payload: [payload + b"\0"]),
        tampering(lambda payload: [payload[:-1] + bytes([payload[-1] ^ 64])]),
        tampering(lambda payload: [payload, payload]),
        tampering(lambda payload: []),
        tampering(lambda payload: ["text"]),
        tampering(lambda payload: [MECHANISM.encode(np.ones(3))]),
        tampering(lambda payload: [NEARLY_EXACT.encode(np.ones(3), public_seed=1)]),
        lambda message, where: [good_node()(message, where)] * 2,
        lambda message, _: Message(Error(8, "crashed"), reply_to=message),
    ],
)
def test_a_bad_reply_is_dropped_logged_and_counted(bad_node, caplog):
    result = MVUStrategy(fed_avg(), NEARLY_EXACT).start(
        Grid([good_node(), after_the_hello(bad_node)]), record(SMALL), 1
    )
    assert result.arrays["w"].numpy() == pytest.approx(np.ones(3), abs=0.01)
    assert result.train_metrics_clientapp[1]["mvu-dropped"] == 1
    assert "dropped the reply of node 11" in caplog.text


def test_silent_nodes_count_as_spent_and_the_run_fails():
    grid = Grid([SILENT] * 2)
    with pytest.raises(RuntimeError, match=r"nothing was trained.*spent epsilon (4|3\.9)"):
        MVUStrategy(fed_avg(), MECHANISM, BUDGET).start(grid, record(SMALL), 5)
    assert len(grid.asked) == 4


@pytest.mark.parametrize("nodes", [[], [lambda *_: None] * 2])
def test_the_wait_for_nodes_ends_and_nothing_is_asked(nodes):
    grid = Grid(nodes)
    with pytest.raises(RuntimeError, match=r"nothing was trained.*answered in time"):
        MVUStrategy(fed_avg(), MECHANISM).start(grid, record(SMALL), timeout=0.01)
    assert not grid.asked


@pytest.mark.parametrize(("nodes", "warned"), [(2, 1), (6000, 0)])
def test_swamping_noise_is_announced_once(nodes, warned, caplog):
    strategy = MVUStrategy(fed_avg(), MECHANISM, BUDGET)
    with pytest.raises(RuntimeError, match="nothing was trained"):
        strategy.start(Grid([SILENT] * nodes), record({"w": np.zeros(30)}), 2)
    assert caplog.text.count("noise will swamp") == warned


def test_many_nodes_are_asked_in_waves():
    grid = Grid([SILENT] * 2999 + [good_node(MECHANISM)])
    MVUStrategy(fed_avg(), MECHANISM).start(grid, record(SMALL), 1)
    assert (len(grid.asked), grid.largest_wave) == (3000, 1024)


def test_each_round_has_a_new_public_seed():
    seeds = set()

    def handler(message, where):
        seeds.add(message.content["config"]["mvu-public-seed"])
        return add_one(message, where)

    grid = Grid([client_app(MVUMod(MECHANISM), handler=handler)] * 2)
    MVUStrategy(fed_avg(), MECHANISM).start(grid, record(SMALL), 4)
    assert len(seeds) == 4
