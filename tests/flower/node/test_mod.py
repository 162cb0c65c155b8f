import numpy as np
import pytest
import torch
from flwr.app import Array, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from flwr_mvu import Budget, GaussianMechanism, MVUMechanism, MVUMod
from tests.flower.fakes import (
    NEARLY_EXACT,
    add_one,
    answer,
    client_app,
    context,
    never_called,
    numpy,
    payloads,
    raising,
    record,
    request,
)

BUDGET = Budget(4)
MECHANISM = MVUMechanism.for_budget(BUDGET, reports=3)
RUN_CONFIG = {"mvu-epsilon": 4, "mvu-reports": 3}


def sent(handler, arrays=None, dimension=3, **options):
    reply = MVUMod(NEARLY_EXACT, **options)(request(arrays), context(), handler)
    return pytest.approx(NEARLY_EXACT.mean(payloads(reply), dimension=dimension), abs=0.01)


def returning(arrays):
    return lambda message, _: answer(message, arrays)


def test_weights_give_the_difference_and_gradients_their_negative():
    handler, model = returning({"w": [1.0, 2, 4]}), {"w": np.ones(3)}
    assert sent(handler, model) == [0, 1, 3]
    assert sent(handler, model, update="gradients") == [-1, -2, -4]


def test_an_unchanged_model_gives_a_normal_noisy_payload():
    mod, model = MVUMod(MECHANISM), {"w": np.ones(800)}
    first, second = (payloads(mod(request(model), context(), returning(model)))[0] for _ in "12")
    assert len(first) == 132
    assert first[32:] != second[32:]


@pytest.mark.parametrize("values", [[np.nan, 1e6, 2e6], [np.inf, 1, -np.inf]])
def test_a_non_finite_update_is_sent_as_zero(values, caplog):
    assert sent(returning({"w": values})) == [0, 0, 0]
    assert "NaN or infinity" in caplog.text


@pytest.mark.parametrize(("dtype", "size"), [("f2", 1e4), ("f4", 1e37), ("f8", 1e307)])
def test_values_whose_squares_overflow_are_clipped(dtype, size):
    update = np.array([3, 0, -4], dtype) * np.dtype(dtype).type(size)
    assert sent(returning({"w": update}), {"w": np.zeros(3, dtype)}) == [6, 0, -8]


def test_changes_in_place_and_reordered_keys_give_the_true_difference():
    def handler(message, _):
        arrays = message.content["arrays"]
        arrays["a"].data = Array(np.array([2.0])).data
        arrays["b"] = Array(np.array([5.0, 7.0]))
        return answer(message, dict(reversed(numpy(arrays).items())))

    assert sent(handler, {"a": np.ones(1), "b": np.full(2, 3.0)}) == [1, 2, 4]


def test_a_handler_that_seeds_everything_still_gets_fresh_noise():
    def handler(message, _):
        np.random.seed(0)  # noqa: NPY002
        torch.manual_seed(0)
        return add_one(message, _)

    mod, model = MVUMod(MECHANISM), {"w": np.zeros(800)}
    assert len({payloads(mod(request(model), context(), handler))[0][32:] for _ in "123"}) == 3


@pytest.mark.parametrize("kind", ["train", "evaluate", "query"])
def test_failures_give_one_fixed_text(kind, caplog):
    handlers = [
        raising(ValueError("patient 42")),
        raising(SystemExit("patient 42")),
        lambda message, _: Message(Error(99, "patient 42"), reply_to=message),
        lambda message, _: None,
    ]
    errors = [MVUMod(MECHANISM)(request(kind=kind), context(), h).error for h in handlers]
    assert len({(error.code, error.reason) for error in errors}) == 1
    assert "patient" not in errors[0].reason
    assert "patient 42" in caplog.text


@pytest.mark.parametrize("arrays", [{"patient": np.ones(3)}, {"w": np.ones(42)}, {"w": ["42"] * 3}])
def test_a_reply_of_the_wrong_form_is_refused_without_detail(arrays):
    reason = MVUMod(MECHANISM)(request(), context(), returning(arrays)).error.reason
    assert "does not match the model" in reason
    assert "patient" not in reason
    assert "42" not in reason


def test_the_reply_holds_only_the_payload():
    def handler(message, _):
        extra = {"raw": record({"x": np.ones(9)}), "notes": ConfigRecord({"name": "patient"})}
        return answer(message, {"w": np.ones(3)}, **extra, zero=MetricRecord({"num-examples": 0}))

    content = MVUMod(MECHANISM)(request(), context(), handler).content
    assert {name: list(values) for name, values in content.items()} == {
        "mvu": ["payloads", "reports", "rho", "has_ledger"]
    }


@pytest.mark.parametrize("action", ["default", "custom"])
def test_every_train_action_is_privatised(action):
    app = ClientApp(mods=[MVUMod(MECHANISM)])
    app.train(action)(add_one)
    assert len(payloads(app(request(kind=f"train.{action}"), context()))) == 1


@pytest.mark.parametrize("kind", ["evaluate", "query", "query.custom"])
def test_arrays_and_bytes_outside_training_are_blocked(kind):
    def as_bytes(message, _):
        return Message(RecordDict({"c": ConfigRecord({"w": [b"raw"]})}), reply_to=message)

    for handler in (add_one, as_bytes):
        assert "arrays" in MVUMod(MECHANISM)(request(kind=kind), context(), handler).error.reason


def test_evaluation_metrics_pass_with_one_warning_unless_blocked(caplog):
    def handler(message, _):
        return Message(RecordDict({"m": MetricRecord({"loss": 0.5})}), reply_to=message)

    for _ in range(2):
        reply = MVUMod(MECHANISM)(request(kind="evaluate"), context(), handler)
        assert reply.content["m"]["loss"] == 0.5
    assert caplog.text.count("without noise") == 1
    for mod, where in [
        (MVUMod(MECHANISM, block_metrics=True), context()),
        (MVUMod(), context(run_config={"mvu-block-metrics": False}, mvu_block_metrics=True)),
    ]:
        assert "blocks metrics" in mod(request(kind="evaluate"), where, handler).error.reason


def test_the_mod_twice_is_a_clear_error():
    app = client_app(MVUMod(MECHANISM), MVUMod(MECHANISM), handler=never_called)
    assert "registered twice" in app(request(), context()).error.reason


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"mvu-epsilon": float("nan")}, "epsilon must"),
        ({"mvu-clip-norm": float("inf")}, "mvu-clip-norm must"),
        ({"mvu-reports": -1}, "reports must"),
        ({"mvu-epsilonn": 1}, "Did you mean 'mvu-epsilon'"),
        ({"mvu_epsilon": 1}, "Did you mean 'mvu-epsilon'"),
        ({"mvu-rotate": "maybe"}, "mvu-rotate must"),
        ({"mvu-ledger": "fresh.db"}, "unknown key"),
        ({"mvu-batches": 10}, "disjoint data"),
        ({"mvu-mechanism": "gaussian", "mvu-max-bytes": 512}, "do not apply to gaussian"),
    ],
)
def test_bad_run_config_is_a_clear_error(change, text):
    reply = MVUMod()(request(), context(run_config=RUN_CONFIG | change), never_called)
    assert text in reply.error.reason


def test_the_node_stops_at_its_budget_even_if_the_handler_clears_the_state():
    def forgetful(message, where):
        where.state.clear()
        return add_one(message, where)

    mod, where = MVUMod(), context(run_config=RUN_CONFIG)
    assert not any(mod(request(), where, forgetful).has_error() for _ in range(3))
    assert "out of privacy budget" in mod(request(), where, never_called).error.reason


@pytest.mark.parametrize(
    ("change", "limits", "text"),
    [
        ({}, {"mvu_epsilon": 3}, "this node allows"),
        ({"mvu-delta": 0.1}, {"mvu_epsilon": 4}, "this node allows"),
        ({"mvu-adjacency": "zero-out"}, {"mvu_epsilon": 4}, "mvu-adjacency is replace"),
        ({"mvu-devices": 5}, {"mvu_epsilon": 4}, "no stacked"),
        ({}, {"mvu_epsilom": 4}, "Did you mean"),
        ({}, {"mvu_epsilon": -4}, "node config"),
    ],
)
def test_the_node_config_binds_the_run_config(change, limits, text):
    where = context(run_config=RUN_CONFIG | change, **limits)
    assert text in MVUMod()(request(), where, never_called).error.reason


def test_the_node_config_binds_a_mod_without_a_budget():
    mod, where = MVUMod(MECHANISM), context(mvu_epsilon=4)
    errors = [mod(request(), where, add_one).has_error() for _ in range(4)]
    assert errors == [False, False, False, True]


def test_each_device_of_a_pool_is_encoded_alone_and_reports_once_a_pass():
    def handler(message, _):
        devices = np.array(message.content["mvu"]["devices"], float)
        return answer(message, {"w": np.outer(-devices, [1, 0, 0])})

    mechanism = GaussianMechanism(0.005, clip_norm=10.0)
    budget = Budget(mechanism.epsilon(dimension=3) * 1.01)
    mod = MVUMod(mechanism, budget, update="gradients", devices=7, batches=3)
    where = context()
    replies = [mod(request(), where, handler) for _ in range(4)]
    decoded = [
        [round(mechanism.decode(p, dimension=3)[0]) for p in payloads(r)] for r in replies[:3]
    ]
    assert decoded == [[0, 3, 6], [1, 4], [2, 5]]
    assert "out of privacy budget" in replies[3].error.reason
