"""Secure sums through the real mod and strategy, with servers that lie and members that fail."""

import copy
import secrets
import sqlite3
from contextvars import Context

import numpy as np
import pandas as pd
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import ConfigRecord
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import MVUMod, MVUStrategy, example_gradients_reply
from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.accounting.spend import total_cost
from flwr_mvu.flower import records
from flwr_mvu.mechanisms.masking import keys
from flwr_mvu.mechanisms.steps.segments import unpack_words
from flwr_mvu.protocol.refusals import Refusal, RefusalCode
from tests.flower.fakes import Grid, client_app, is_hello, record
from tests.flower.studies import STUDY, Study
from tests.flower.test_one_budget import DEVICES, last

SECURE = STUDY | {"mvu-secure-sum": True}
TRAINING = SECURE | {"mvu-statistics-share": 0.0, "mvu-evaluation-share": 0.0}


def pinned(folder, config=TRAINING, nodes=4, run_id=1, **more):
    """Return a study whose nodes have a limit, a ledger, a key and each other's public keys."""
    study = Study(config, nodes, run_id=run_id, mvu_epsilon=3.0, mvu_adjacency="add-remove", **more)
    members, paths = folder / "members.txt", [folder / f"{n}.key" for n in range(nodes)]
    if not members.exists():
        members.write_text("\n".join(map(keys.write_new_key, paths)))
    for where, path in zip(study.grid.contexts.values(), paths, strict=True):
        files = {"mvu-key": path, "mvu-members": members, "mvu-ledger": path.with_suffix(".db")}
        where.node_config |= {key: str(value) for key, value in files.items()}
    study.public = [keys.public_bytes(keys.read_key(path)) for path in paths]
    return study


def spend(folder, node=0):
    return total_cost(read_ledger(folder / f"{node}.db")[""].values())


def payload_counts(result):
    return [each["mvu-payloads"] for each in result.train_metrics_clientapp.values()]


@pytest.mark.parametrize(
    "config",
    [
        SECURE,
        SECURE | {"mvu-unit": "person", "mvu-batches": 2, "mvu-colluders": 2},
        SECURE | {"mvu-accountant": "rdp", "mvu-colluders": 0},
        DEVICES | {"mvu-secure-sum": True},
        DEVICES | {"mvu-secure-sum": True, "mvu-adjacency": "zero-out"},
    ],
)
def test_one_key_covers_a_whole_study_without_any_set_up(config, caplog):
    study = Study(config, nodes=5)
    study.statistics()
    result = study.train()
    assert payload_counts(result) == [5] * 4
    metrics = result.evaluate_metrics_clientapp[4]
    assert 2.97 < metrics["mvu-epsilon"] <= 3
    assert metrics["mvu-local-epsilon"] > 5.5
    assert metrics["mvu-colluders"] == config.get("mvu-colluders", 1)
    assert "trusts the server to follow the protocol" in caplog.text


def test_its_statistics_have_nearly_a_curators_noise():
    """The margin is seven deviations."""
    alone, study = Study(STUDY, nodes=20), Study(SECURE, nodes=20)
    wide, narrow = (each.statistics()["ward"].counts["a"] for each in (alone, study))
    assert (wide.high - wide) / (narrow.high - narrow) == pytest.approx(19**0.5, rel=0.01)
    truth = (pd.concat(study.tables)["ward"] == "a").sum()
    assert narrow == pytest.approx(truth, abs=3.6 * (narrow.high - narrow))


def test_the_server_and_the_ledger_state_both_epsilons(tmp_path, caplog):
    study = pinned(tmp_path, SECURE | {"mvu-checkpoint": str(tmp_path / "server.npz")})
    study.statistics()
    metrics, cost = last(study.train().train_metrics_clientapp), spend(tmp_path)
    assert "follow" not in caplog.text
    assert metrics["mvu-epsilon"] == pytest.approx(cost.epsilon(1e-5, "tight"))
    assert metrics["mvu-local-epsilon"] == pytest.approx(cost.local.epsilon(1e-5, "tight"))
    assert cost.colluders == 1
    with sqlite3.connect(tmp_path / "0.db") as ledger:
        assert ledger.execute("PRAGMA user_version").fetchone() == (2,)
    resumed = pinned(tmp_path, study.config, run_id=2)
    resumed.statistics()
    assert last(resumed.train().train_metrics_clientapp) == metrics


@pytest.mark.parametrize("later", [{"mvu-secure-sum": False}, {"mvu-colluders": 2}])
def test_a_spend_counts_in_full_for_a_run_that_assumes_less(later, tmp_path):
    pinned(tmp_path, TRAINING | {"mvu-epsilon": 2.0}).train()
    config = TRAINING | {"mvu-epsilon": 1.0, "mvu-on-top": True}
    local = spend(tmp_path).local.epsilon(1e-5, "tight")
    with pytest.raises(RuntimeError, match=f"has spent epsilon {local:.3g}, and its limit is 3"):
        pinned(tmp_path, config | later, run_id=2).train()
    assert payload_counts(pinned(tmp_path, config, run_id=3).train()) == [4] * 4


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mvu-key": None}, "only with mvu-key"),
        ({"mvu-members": None}, "only with mvu-key"),
        ({"mvu-ledger": None}, "needs a ledger"),
        ({"mvu-key": None, "mvu-members": None}, "only with mvu-key"),
        ({"mvu-members": "absent.txt"}, "cannot read its keys"),
        ({"mvu-colluders": 2}, "requires mvu-colluders=2"),
    ],
)
def test_a_node_that_is_not_set_up_stays_out_at_no_cost(change, cause, tmp_path, caplog):
    study = pinned(tmp_path)
    config = study.grid.contexts[10].node_config | change
    study.grid.contexts[10].node_config = {key: value for key, value in config.items() if value}
    assert payload_counts(study.train()) == [3] * 4
    assert cause in caplog.text
    assert not (tmp_path / "0.db").exists()


def test_too_few_members_are_an_error(tmp_path):
    with pytest.raises(RuntimeError, match="requires mvu-colluders=1"):
        pinned(tmp_path, TRAINING | {"mvu-colluders": 0}).train()
    with pytest.raises(RuntimeError, match="needs 4 to 1,024 members, and has 3"):
        Study(TRAINING | {"mvu-colluders": 3}).train()


class Liar:
    """A server that sends what it likes to four nodes with pinned keys."""

    def __init__(self, folder):
        self.folder, self.study = folder, pinned(folder)
        strategy, model = self.study.strategy, {"weight": np.zeros((1, 2)), "bias": np.zeros(1)}
        [self.message, *_] = strategy.configure_train(
            1, record(model), ConfigRecord(), self.study.grid
        )
        self.mechanism = strategy.plan.secure_sum

    def ask(self, node, members=None, model=None, **told):
        message = copy.deepcopy(self.message)
        config = message.content["config"]
        config.update({"mvu-token": "", "mvu-request": secrets.token_hex(4)})
        config.update({f"mvu-{key.replace('_', '-')}": value for key, value in told.items()})
        if members is not None:
            config["mvu-members"] = b"".join(members)
        if model is not None:
            message.content["arrays"] = record(model)
        return self.study.app(message, self.study.grid.contexts[10 + node])


def words(*replies):
    """Return the size of the sum of these replies' words. It is near 2^62 unless masks cancel."""
    bodies = [each.content["mvu"]["payloads"][0][32:-8] for each in replies]
    total = np.sum([unpack_words(body, 3, 64, np.dtype("<u8")) for body in bodies], axis=0)
    return abs(total.view(np.int64)).max()


def test_invented_and_repeated_members_and_missing_lists_are_refused_unread(tmp_path):
    liar = Liar(tmp_path)
    own, *others = liar.study.public
    invented = keys.public_bytes(X25519PrivateKey.generate())
    for members, cause in [
        ([own, others[0], invented], "does not list mvu-public-1-"),
        ([own, others[0], others[0], others[0]], "listed twice"),
        ([own, own, own], "listed twice"),
        ([own], "needs 2 to"),
        (others, "not among the members"),
        ([own, b"x"], "damaged"),
        ([own] * 1025, "at most 1,024"),
    ]:
        assert cause in liar.ask(0, members).error.reason
    assert "bits must be" in liar.ask(0, word_bits=0).error.reason
    del liar.message.content["config"]["mvu-members"]
    assert "not among the members" in liar.ask(0).error.reason
    assert not liar.study.reads


def test_a_smaller_set_gets_more_noise_from_each_member(tmp_path):
    """With one colluder beside it, a member adds all of the noise itself."""
    liar = Liar(tmp_path)
    assert liar.ask(0, liar.study.public[:2]).has_content()
    cost = spend(tmp_path)
    assert cost.local.epsilon(1e-5, "tight") == pytest.approx(cost.epsilon(1e-5, "tight"))
    pair, four = (liar.mechanism.among(n).expected_error(dimension=1) for n in (2, 4))
    assert pair == pytest.approx(3 * four, rel=0.005)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"public_seed": 1},
        {"model": {"weight": np.ones((1, 2)), "bias": np.zeros(1)}},
        {"members": 3},
    ],
)
def test_different_requests_or_a_false_dropout_leave_the_masks_on(change, tmp_path):
    liar = Liar(tmp_path)
    if "members" in change:
        change = {"members": liar.study.public[1:]}
    replies = [*(liar.ask(node) for node in range(3)), liar.ask(3, **change)]
    assert (words(*replies) > 2**40) == bool(change)
    assert words(*replies[:3]) > 2**40


def test_a_request_is_answered_once_also_after_a_restart_and_in_another_run(tmp_path):
    liar = Liar(tmp_path)
    assert liar.ask(0).has_content()
    liar.study = pinned(tmp_path, run_id=2)
    for again in ({}, {"members": liar.study.public[::-1]}, {"batch": 0}):
        assert "already answered" in liar.ask(0, **again).error.reason
    assert not liar.study.reads


def test_two_processes_cannot_both_answer_one_request(tmp_path):

    liar = Liar(tmp_path)

    rivals = []

    class Racing(list):
        def __getitem__(self, index):
            liar.study.tables = list(self)
            rivals.append(Context().run(liar.ask, 0))
            return list.__getitem__(self, index)

    liar.study.tables = Racing(liar.study.tables)
    assert liar.ask(0).has_content()
    assert "already answered" in rivals[0].error.reason


def test_false_dropouts_are_all_charged(tmp_path):
    liar = Liar(tmp_path)
    sets = [liar.study.public[:n] for n in (4, 3, 2)]
    answered = [
        liar.ask(0, each, public_seed=seed).has_content() for seed in (1, 2) for each in sets
    ]
    assert answered == [True] * 4 + [False] * 2
    assert spend(tmp_path).epsilon(1e-5, "tight") <= 3


def after_its_key(act):
    def node(study):
        def app(message, where):
            reply = study.app(message, where)
            return reply if is_hello(message) else act(message, reply)

        return app

    return node


def cut_short(_, reply):
    reply.content["mvu"]["payloads"] = [reply.content["mvu"]["payloads"][0][:-1]]
    return reply


HANDLER_FAILED = Refusal.of(RefusalCode.HANDLER_FAILED)
FAILURES = {
    "dies": after_its_key(lambda *_: None),
    "refuses": after_its_key(lambda m, _: records.refusal_reply(m, HANDLER_FAILED)),
    "is damaged": after_its_key(cut_short),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_a_member_that_keeps_failing_sits_out_after_its_second_chance(failure, tmp_path):
    study = pinned(tmp_path)
    study.grid.apps[13] = FAILURES[failure](study)
    result = study.train()
    assert payload_counts(result) == [0, 0, 3, 3]
    truth = spend(tmp_path).epsilon(1e-5, "tight")
    assert last(result.train_metrics_clientapp)["mvu-epsilon"] == pytest.approx(truth)


def test_statistics_are_asked_again_without_a_member_that_fails():
    study = Study(SECURE, nodes=4)
    study.grid.apps[13] = FAILURES["dies"](study)
    assert study.statistics().nodes == 3
    result = study.train()
    assert payload_counts(result) == [0, 3]
    assert result.evaluate_metrics_clientapp[2]["mvu-epsilon"] <= 3


def test_a_node_that_restarts_with_a_new_key_comes_back():
    study = Study(TRAINING)

    def restart(number, _):
        if number == 1:
            study.grid.contexts[10].state.clear()

    model = record({"weight": np.zeros((1, 2)), "bias": np.zeros(1)})
    assert payload_counts(study.strategy.start(study.grid, model, 4, evaluate_fn=restart)) == [
        3,
        0,
        3,
        3,
    ]


def test_masks_that_do_not_cancel_never_reach_the_model():
    study = Study(TRAINING)

    def other_model(message, where):
        if "arrays" in message.content:
            message.content["arrays"] = record({"weight": np.ones((1, 2)), "bias": np.zeros(1)})
        return study.app(message, where)

    study.grid.apps[10] = other_model
    with pytest.raises(RuntimeError, match="masks did not cancel"):
        study.train()


@pytest.mark.parametrize(("dimension", "counts"), [(20, [4] * 4), (5000, [0, 4, 4, 4])])
def test_a_silo_of_a_hundred_times_the_others_size_is_carried_whole(dimension, counts):
    """Each round adds 10,300 / 400 along one axis, with a deviation of 0.01."""
    config = TRAINING | {"mvu-examples": 100}

    def silo(rows):
        def gradient(*_):
            return {"w": -np.eye(1, dimension)[0]}

        return client_app(
            MVUMod(), handler=lambda m, _: example_gradients_reply(m, gradient, [0] * rows)
        )

    strategy = MVUStrategy.from_run_config(FedAvg(fraction_evaluate=0.0), config)
    grid = Grid([silo(10_000), *[silo(100)] * 3], config)
    result = strategy.start(grid, record({"w": np.zeros(dimension)}), 4)
    assert payload_counts(result) == counts
    expected = 25.75 * np.count_nonzero(counts)
    assert result.arrays["w"].numpy()[0] == pytest.approx(expected, abs=0.2)
