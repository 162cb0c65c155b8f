"""One faulty node is dropped and named, and the run goes on or stops in time."""

import numpy as np
import pytest
from flwr.app import Error, Message
from flwr.serverapp.strategy import FedAvg

from flwr_mvu import (
    GaussianMechanism,
    MVUMod,
    MVUStrategy,
    Number,
    example_evaluation_reply,
    example_gradients_reply,
    example_statistics_reply,
)
from flwr_mvu.aggregation.absences import Absences
from flwr_mvu.aggregation.answers import Answer
from flwr_mvu.aggregation.structures import StructureClaims
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.log import log_once
from flwr_mvu.mechanisms.steps import payload
from tests.flower.fakes import NEARLY_EXACT, Grid, client_app, is_hello, numpy, record
from tests.study.sites import Federation, visits, write

MODEL = {"w": np.zeros(3), "v": np.arange(3.0)}
BAD = 10
"""The id of the grid's first node."""
SILOS = {"mvu-epsilon": 50.0, "mvu-rounds": 12, "mvu-examples": 4}
SECURE = SILOS | {"mvu-secure-sum": True}


def scoring(message, _):
    return example_evaluation_reply(message, lambda *_: 1.0, [(np.ones(1), 1)] * 4, scores="logits")


def silo():
    def gradient(*_):
        return {"w": -np.eye(3)[0], "v": np.zeros(3)}

    app = client_app(MVUMod(), handler=lambda m, _: example_gradients_reply(m, gradient, [0] * 4))
    app.query()(lambda m, _: example_statistics_reply(m, [{"age": 30}] * 4))
    app.evaluate()(scoring)
    return app


def client():
    return client_app(MVUMod(NEARLY_EXACT))


def changing(app, change, rounds=None, *, hellos=False):
    """Return a node whose reports, or whose answers to hellos, go through `change`."""

    def node(message, where):
        reply = app(message, where)
        is_due = rounds is None or message.content["config"].get("server-round") in rounds
        if is_hello(message) == hellos and is_due:
            change(reply.content["mvu"])
        return reply

    return node


def with_body(pattern):
    """Return a change that fills the body with these bytes, under a valid checksum."""

    def change(said):
        [sent] = said["payloads"]
        _, *fields = payload._FIELDS.unpack_from(sent)
        body = np.resize(np.frombuffer(pattern, np.uint8), len(sent) - payload.HEADER_BYTES)
        said["payloads"] = [payload.write(payload.Header(*fields), [body.tobytes()])]

    return change


MILLIONS = with_body(np.float32(1e6).tobytes())
LARGEST_WORDS = with_body(np.int32(2**31 - 1).tobytes())


def saying(**facts):
    return lambda said: said.update(facts)


def train(grid, config=None, rounds=6, **sampling):
    inner = FedAvg(fraction_evaluate=0.0, **sampling)
    if config is None:
        return MVUStrategy(inner, NEARLY_EXACT).start(grid, record(MODEL), rounds)
    return MVUStrategy.from_run_config(inner, config).start(grid, record(MODEL), rounds)


def of_rounds(result, key):
    return [metrics.get(key) for metrics in result.train_metrics_clientapp.values()]


@pytest.fixture(autouse=True)
def _log_anew():
    log_once.cache_clear()


@pytest.mark.parametrize(
    "change",
    [
        MILLIONS,
        lambda said: said.update(payloads=said["payloads"] * 2),
        saying(payloads=[1]),
        saying(structure="[" * 5000),
        saying(structure=7),
    ],
    ids=["millions", "two payloads", "no bytes", "a deep structure", "a number as structure"],
)
def test_a_faulty_client_is_dropped_and_named_and_after_three_rounds_left_out(change, caplog):
    grid = Grid([changing(client(), change), client(), client()])
    result = train(grid, min_train_nodes=3)
    assert numpy(result.arrays)["w"] == pytest.approx([6] * 3, abs=0.05)
    assert of_rounds(result, "mvu-faulty-nodes") == [[BAD]] * 3 + [None] * 3
    assert grid.asked.count(BAD) == 3
    assert f"dropped the reply of node {BAD}" in caplog.text
    assert f"Node {BAD}: It has sent 3 faulty replies" in caplog.text


@pytest.mark.parametrize(
    ("name", "change"),
    [("gaussian", MILLIONS), ("none", MILLIONS), ("discrete-gaussian", LARGEST_WORDS)],
)
def test_a_faulty_silo_is_dropped(name, change):
    config = SILOS | {"mvu-mechanism": name}
    result = train(Grid([changing(silo(), change), silo(), silo()], config), config, rounds=4)
    assert of_rounds(result, "mvu-payloads") == [2] * 4
    assert of_rounds(result, "mvu-faulty-nodes") == [[BAD]] * 3 + [None]
    assert abs(numpy(result.arrays)["w"]).max() < 10  # It is 4, with a deviation of 0.2.


def test_a_faulty_node_is_not_asked_under_a_new_id(tmp_path):
    with_ledger = client_app(MVUMod(NEARLY_EXACT, ledger=tmp_path / "spend.db"))
    grid = Grid([changing(with_ledger, MILLIONS), client(), client()])

    def restart(number, _):
        if number == 3:
            grid.apps[99] = grid.apps.pop(BAD)
            grid.contexts[99] = grid.contexts[BAD]

    strategy = MVUStrategy(FedAvg(fraction_evaluate=0.0), NEARLY_EXACT)
    strategy.start(grid, record(MODEL), 5, evaluate_fn=restart)
    assert grid.asked.count(BAD) == 3
    assert 99 in grid.greeted
    assert 99 not in grid.asked


def test_statistics_and_evaluation_drop_a_faulty_node(caplog):
    shares = {"mvu-statistics-share": 0.1, "mvu-evaluation-share": 0.1}
    config = SILOS | shares | {"mvu-rounds": 1, "mvu-mechanism": "discrete-gaussian"}
    grid = Grid([changing(silo(), LARGEST_WORDS), silo(), silo()], config)
    strategy = MVUStrategy.from_run_config(FedAvg(), config)
    assert strategy.statistics(grid, {"age": Number(0, 100)}).nodes == 2
    assert f"node {BAD}: No honest node" in caplog.text
    scores = strategy.start(grid, record(MODEL), 1).evaluate_metrics_clientapp[1]
    assert scores["mvu-faulty-nodes"] == [BAD]


def test_a_silo_far_beyond_mvu_examples_is_shortened_and_never_dropped(monkeypatch, caplog):
    monkeypatch.setattr("flwr_mvu.mechanisms.steps.screening._ROOM_FOR_A_LARGE_SILO", 2)
    mechanism = GaussianMechanism(1e-4, clip_norm=0.5, adjacency="add-remove", batch_size=1)

    def handler(message, _):
        return example_gradients_reply(message, lambda *_: {"w": -np.ones(1)}, [0] * 30)

    grid = Grid([client_app(MVUMod(mechanism), handler=handler)] * 2)
    strategy = MVUStrategy(FedAvg(fraction_evaluate=0.0), mechanism)
    result = strategy.start(grid, record({"w": np.zeros(1)}), 1)
    assert numpy(result.arrays)["w"] == pytest.approx([(8 + 2) * 0.5], abs=0.01)
    assert "so it is shortened" in caplog.text
    assert "disconnect it" not in caplog.text


def test_an_answer_that_only_a_far_larger_silo_could_give_is_kept_and_named(caplog):
    config = SILOS | {"mvu-statistics-share": 0.1}
    grid = Grid([changing(silo(), with_body(np.int32(10**5).tobytes())), silo(), silo()], config)
    strategy = MVUStrategy.from_run_config(FedAvg(), config)
    assert strategy.statistics(grid, {"age": Number(0, 100)}).nodes == 3
    assert f"The sums of node {BAD} take over 8 times the examples" in caplog.text


def test_a_studys_site_is_not_named_because_noise_hides_the_others_sum(tmp_path, caplog):
    sites = Federation(tmp_path, label="")
    sites.config |= {"analyses.all.kind": "table", "analyses.all.formula": "~ ill"}
    write(sites.files[0], visits(0, 5))
    sites.run()
    assert "disconnect it" not in caplog.text


@pytest.mark.parametrize(
    ("config", "change", "cause"),
    [
        (SILOS, saying(token="x" * 10**6), "too long"),
        (SILOS, saying(left=[0] * 1000), "holds a list"),
        (SECURE, saying(key=bytes(32)), "no key that the other members could use"),
    ],
)
def test_a_faulty_hello_leaves_only_its_node_out(config, change, cause, caplog):
    grid = Grid([changing(silo(), change, hellos=True), silo(), silo()], config)
    assert of_rounds(train(grid, config, rounds=1), "mvu-payloads") == [2]
    assert f"Node {BAD}: " in caplog.text
    assert cause in caplog.text


@pytest.mark.parametrize("code", [2, 5])
def test_a_nodes_error_cannot_flood_or_forge_the_log(code, caplog):
    def node(message, where):
        if is_hello(message):
            return client()(message, where)
        return Message(Error(code, "flwr-mvu: [\nforged" * 20_000), reply_to=message)

    train(Grid([node, client(), client()]), rounds=1)
    assert "forged" in caplog.text
    assert "\nforged" not in caplog.text
    assert len(caplog.text) < 20_000


# Which arrays are trained.

FROZEN = Structure(["w"])
TIED = Structure(copies={"v": "w"})


def claiming(structure, rounds=None):
    return changing(client(), saying(structure=structure.to_json()), rounds)


@pytest.mark.parametrize("claim", [FROZEN, TIED])
def test_one_node_cannot_freeze_or_tie_what_the_others_do_not_speak_of(claim):
    last = numpy(train(Grid([claiming(claim), client(), client()]), rounds=1).arrays)
    assert last["w"] == pytest.approx(MODEL["w"] + 1, abs=0.01)
    assert last["v"] == pytest.approx(MODEL["v"] + 1, abs=0.01)


def test_what_all_nodes_say_is_followed_although_they_differ_in_the_rest(caplog):
    nodes = [claiming(FROZEN), claiming(Structure(["v", "w"]))]
    last = numpy(train(Grid(nodes), rounds=1).arrays)
    assert not last["w"].any()
    assert last["v"] == pytest.approx(MODEL["v"] + 1, abs=0.01)
    assert "frozen which others train" in caplog.text


def test_a_claim_that_grows_when_it_is_spelt_anew_does_not_end_the_run():
    commas = saying(structure='[["' + "\\u002c" * 200_000 + '"], {}]')
    result = train(Grid([changing(client(), commas), client()]), rounds=1)
    assert of_rounds(result, "mvu-payloads") == [2]


def silent_in(*rounds, app=client):
    def node(message, where):
        is_silent = message.content["config"].get("server-round") in rounds
        return None if is_silent else app()(message, where)

    return node


def test_a_node_that_is_silent_keeps_its_word():
    result = train(Grid([claiming(FROZEN), silent_in(2)]), rounds=2)
    assert numpy(result.arrays)["w"] == pytest.approx([2] * 3, abs=0.02)


def test_a_tie_waits_for_a_node_that_has_not_spoken():
    result = train(Grid([claiming(TIED), silent_in(1)]), rounds=2)
    assert numpy(result.arrays)["v"] == pytest.approx(MODEL["v"] + 2, abs=0.02)


def test_a_layer_that_all_freeze_gets_no_noise_when_nodes_are_sampled():
    result = train(Grid([claiming(FROZEN)] * 4), rounds=3, fraction_train=0.25, min_train_nodes=1)
    assert not numpy(result.arrays)["w"].any()


def test_a_nodes_last_word_counts():
    claims = StructureClaims()
    for name in "ab":
        claims.note(name, Structure())
    claims.note("a", TIED)
    assert not claims.agreed(TIED, "ab")
    claims.note("b", TIED)
    assert claims.agreed(TIED, "ab").copies == TIED.copies


# Secure sums, whose masks hide who is at fault.


@pytest.mark.parametrize(
    ("spoilt", "asked"), [(range(2, 13), 4), (range(7, 13), 9), (range(2, 13, 2), 6)]
)
def test_a_run_stops_at_its_third_spoilt_secure_sum(spoilt, asked):
    grid = Grid([changing(silo(), with_body(b"\x01"), spoilt), silo(), silo()], SECURE)
    with pytest.raises(RuntimeError, match=r"3 rounds were paid for.*did not cancel") as raised:
        train(grid, SECURE, rounds=12)
    assert grid.asked.count(BAD + 1) == asked
    assert len(raised.value.result.train_metrics_clientapp) == asked - 1
    assert numpy(raised.value.result.arrays)["w"].any()


def test_two_spoilt_secure_sums_do_not_end_a_run():
    grid = Grid([changing(silo(), with_body(b"\x01"), [2, 3]), silo(), silo()], SECURE)
    assert of_rounds(train(grid, SECURE, rounds=4), "mvu-payloads") == [3, 0, 0, 3]


def test_a_run_stops_once_all_its_nodes_have_turned_faulty():
    grid = Grid([changing(client(), MILLIONS, range(2, 10))] * 2)
    with pytest.raises(RuntimeError, match=r"3 rounds were paid for.*No honest node"):
        train(grid, rounds=9)


def test_a_run_stops_at_its_third_round_without_any_reply():
    grid = Grid([silent_in(*range(2, 10))] * 2)
    with pytest.raises(RuntimeError, match=r"3 rounds were paid for.*No reply came in time"):
        train(grid, rounds=9)
    assert grid.asked.count(BAD) == 4


def test_a_secure_sum_outlasts_dropouts_of_different_members():
    grid = Grid([silent_in(number, app=silo) for number in (2, 3, 4, 5)], SECURE)
    assert of_rounds(train(grid, SECURE), "mvu-payloads") == [4, 0, 0, 0, 0, 4]


@pytest.mark.parametrize(
    ("asked", "missing", "patience"),
    [(100, 100, 3), (100, 5, 10), (2, 2, None)],
    ids=["all are silent", "the usual dropouts", "the last devices"],
)
def test_patience_with_new_absentees_follows_the_dropouts_so_far(asked, missing, patience):
    absences = Absences()
    absences.note_sum(Answer("training", asked=100, missing=5))
    stops = []
    for number in range(1, 13):
        absent = [f"{number}/{place}" for place in range(missing)]
        absences.note_loss(Answer("training", asked=asked, missing=missing, absent=absent))
        if absences.are_lasting:
            stops.append(number)
    assert min(stops, default=None) == patience


def test_a_run_that_stops_at_no_cost_says_so_in_its_metrics():
    def node(message, where):
        if message.content["config"].get("server-round", 1) == 1:
            return client()(message, where)
        return client_app(MVUMod(GaussianMechanism(1.0)))(message, where)

    assert of_rounds(train(Grid([node] * 2)), "mvu-gave-up") == [None, 1]
