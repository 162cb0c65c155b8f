"""Named shares, several questions, the check before a run, and replies that are repeated."""

import copy

import numpy as np
import pandas as pd
import pytest
from flwr.clientapp import ClientApp

import flwr_mvu
from flwr_mvu import MVUMod, Number
from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.accounting.shares import Share
from flwr_mvu.aggregation.driver import Driver
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.node.questions import QuestionRule
from flwr_mvu.flower.server.link import GridLink
from flwr_mvu.queries.statistics import Columns
from tests.flower.fakes import Grid, is_hello, node_config_of, payloads
from tests.flower.studies import STUDY, Study, patients
from tests.flower.test_one_budget import ask, last, recorded, spent
from tests.flower.test_secure_sum import SECURE, TRAINING, Liar, payload_counts, pinned, spend

pytestmark = pytest.mark.usefixtures("no_waiting")
SHARES = [Share("ages", 0.1), Share("doses", 0.1, reports=3)]
SHARES += [Share(f"model {number}", 0.2) for number in range(4)]


def test_any_number_of_named_shares_fill_one_budget(tmp_path):
    class Mod(MVUMod):
        def _plan(self, context, settings, request):
            return terms_from(settings, SHARES)

        def _questions(self, context):
            return QuestionRule([Columns], admit=lambda share, query, arrays: share)

    app = ClientApp(mods=[Mod(ledger=tmp_path / "node.db")])
    app.query()(lambda message, _: flwr_mvu.example_statistics_reply(message, patients(0)))
    driver = Driver(terms_from(run_settings(STUDY), SHARES))
    driver.connect(GridLink(Grid([app] * 2, STUDY)), min_nodes=1)
    query, variances = Columns({"age": Number(0, 110)}, False), {}
    with driver.running():
        for share in SHARES:
            for number in range(share.reports):
                variances[share.name] = driver.ask(query, share.name, number).variance
        assert driver.ask(query, "ages", "once more") is None
    assert variances["doses"] / variances["ages"] == pytest.approx(3, rel=1e-3)
    assert variances["ages"] / variances["model 3"] == pytest.approx(2, rel=1e-3)
    entries = read_ledger(tmp_path / "node.db")["0"].items()
    assert {s.share: e.reports for s, e in entries} == {s.name: s.reports for s in SHARES}
    stated = driver.spending.metrics()["mvu-epsilon"]
    assert 2.99 < stated == pytest.approx(spent(tmp_path / "node.db", STUDY))


@pytest.mark.parametrize("config", [STUDY, SECURE])
def test_each_question_may_follow_from_the_last_also_after_a_resume(config, tmp_path):
    """The margins are over six deviations."""
    config = config | {"mvu-epsilon": 30.0, "mvu-questions": 2, "mvu-accountant": "rdp"}
    config["mvu-checkpoint"] = str(tmp_path / "server.npz")

    def histogram(study):
        mean = float(study.statistics(age=Number(0, 200))["age"].mean)
        return mean, study.statistics(age=Number(mean - 30, mean + 30, bins=2))["age"].histogram

    first = Study(config, ledger=tmp_path / "node.db")
    mean, (younger, _) = found = histogram(first)
    assert younger == pytest.approx((pd.concat(first.tables)["age"] < mean).sum(), abs=15)
    second = Study(config, ledger=tmp_path / "node.db", run_id=2)
    assert (histogram(second), second.reads) == (found, [])
    with pytest.raises(ValueError, match="mvu-questions"):
        second.statistics(dose=Number(0, 1))
    stated = second.train().evaluate_metrics_clientapp[4]["mvu-epsilon"]
    assert 29 < spent(tmp_path / "node.db", config) <= stated * (1 + 1e-9) <= 30.000001


def test_a_node_answers_no_more_questions_than_are_planned():
    request = recorded(Study(config := STUDY | {"mvu-questions": 2}))["query"]
    study = Study(config)
    assert [ask(study, request).has_content() for _ in range(3)] == [True, True, False]


def test_no_question_gets_the_noise_of_training():
    """With a small clip norm and a sample rate, that noise would hide nothing of a count."""
    config = STUDY | {"mvu-clip-norm": 1e-6, "mvu-sample-rate": 0.01}
    request, study = recorded(Study(config))["query"], Study(config)
    lie = ask(study, request, mvu_share="training", mvu_signature="")
    assert ("only a train message" in lie.error.reason, study.reads) == (True, [])


def test_a_missing_handler_is_found_before_anything_is_spent(tmp_path):
    study = Study(STUDY, ledger=tmp_path / "node.db")
    del study.app._registered_funcs["evaluate.default"]
    with pytest.raises(RuntimeError, match=r"nothing was spent.*no @app.evaluate handler"):
        study.statistics()
    assert (study.reads, (tmp_path / "node.db").exists()) == ([], False)


@pytest.mark.parametrize("needed", [2, 3])
def test_a_run_that_only_trains_may_leave_a_site_out_whole(needed, tmp_path, caplog):
    study = Study(TRAINING | {"mvu-secure-sum": False})
    study.grid.contexts[11].node_config |= node_config_of(
        mvu_epsilon=2.0, mvu_adjacency="add-remove"
    )
    study.inner.min_available_nodes = needed
    if needed == 3:
        with pytest.raises(RuntimeError, match=r"nothing was spent. Node 11: The run asks"):
            study.train()
    else:
        assert payload_counts(study.train()) == [2] * 4
        assert "left out, and spend nothing. Node 11" in caplog.text


def test_a_run_that_ends_early_frees_what_it_has_reserved(tmp_path):
    config = TRAINING | {"mvu-epsilon": 2.8, "mvu-on-top": True}
    study = pinned(tmp_path, config)
    configure = study.strategy.configure_train
    study.strategy.configure_train = lambda n, *rest: configure(n, *rest) if n == 1 else []
    study.train()
    assert (
        payload_counts(pinned(tmp_path, config | {"mvu-epsilon": 2.0}, run_id=2).train()) == [4] * 4
    )


@pytest.mark.parametrize("has_ledger", [False, True])
def test_one_lost_message_costs_a_member_one_round_at_most(has_ledger, tmp_path):
    study, seen = pinned(tmp_path) if has_ledger else Study(TRAINING, nodes=4), []

    def unlucky(message, where):
        seen.extend([message] * (not is_hello(message)))
        return None if len(seen) == 2 and not is_hello(message) else study.app(message, where)

    study.grid.apps[13] = unlucky
    assert payload_counts(study.train()) == [4, 4 * has_ledger, 4, 4]


def test_a_repeated_request_gets_the_same_bytes_whatever_else_has_changed(tmp_path):
    liar = Liar(tmp_path)
    first = liar.ask(0, request="a")
    token, before = first.content["mvu"]["token"], spend(tmp_path).rdp
    liar.study = pinned(tmp_path, run_id=2)
    other = {"weight": np.ones((1, 2)), "bias": np.zeros(1)}
    for lie in ({}, {"members": liar.study.public[:2]}, {"model": other}, {"public_seed": 1}):
        again = liar.ask(0, request="a", token=token, **lie)
        assert dict(again.content["mvu"]) == dict(first.content["mvu"])
    assert not liar.study.reads
    assert np.array_equal(spend(tmp_path).rdp, before)

    # Once a later reply has taken its place, neither the request nor its masks are used again.
    assert payloads(liar.ask(0, request="b", token=token, public_seed=2)) != payloads(first)
    for lie in ({"request": "a", "public_seed": 3}, {"request": "c"}, {"request": "a", "run": "x"}):
        assert "already answered" in liar.ask(0, **lie).error.reason


def test_two_nodes_that_share_a_ledger_each_send_their_own_sum(tmp_path):
    config = TRAINING | {"mvu-secure-sum": False, "mvu-epsilon": 1.0, "mvu-reports": 4}
    limit = {"mvu_epsilon": 1.0, "mvu_adjacency": "add-remove"}
    study = Study(config, nodes=2, mvu_ledger=str(tmp_path / "node.db"), **limit)
    assert payload_counts(study.train(2)) == [2, 2]
    assert len(study.reads) == 4


def test_the_local_epsilon_is_never_below_a_ledgers(tmp_path):
    config = TRAINING | {"mvu-epsilon": 0.5, "mvu-on-top": True}
    pinned(tmp_path, config, nodes=12).train()
    metrics = last(pinned(tmp_path, config, nodes=2, run_id=2).train().train_metrics_clientapp)
    assert metrics["mvu-local-epsilon"] == pytest.approx(
        spend(tmp_path).local.epsilon(1e-5, "tight")
    )
    assert metrics["mvu-local-epsilon"] > 3 * metrics["mvu-epsilon"]


@pytest.mark.parametrize("config", [STUDY, SECURE | {"mvu-batches": 2}])
def test_an_apps_run_ends_whole_wherever_all_sites_go_away(config, tmp_path):
    for at in range(11):
        (folder := tmp_path / str(at)).mkdir()
        own, exchanges = config | {"mvu-checkpoint": str(folder / "server.npz")}, []
        study = pinned(folder, own)

        def outage(messages, timeout, study=study, exchanges=exchanges, at=at):
            exchanges.append(copy.copy(messages))
            replies = (
                Grid.send_and_receive(study.grid, messages) if len(exchanges) <= at + 1 else []
            )
            return replies if len(exchanges) <= at else []

        study.grid.send_and_receive = outage
        try:
            study.statistics()
            study.train()
        except RuntimeError as error:
            assert "Nothing is lost" in str(error), at  # noqa: PT017
        (study := pinned(folder, own, run_id=2)).statistics()
        result = study.train()
        assert payload_counts(result) == [4] * 4, at
        stated = result.evaluate_metrics_clientapp[4]["mvu-epsilon"]
        assert 2.9 < stated == pytest.approx(spend(folder).epsilon(1e-5, "tight")), at


def test_a_resume_under_other_settings_names_the_key_and_spends_nothing(tmp_path):
    config = STUDY | {"mvu-checkpoint": str(tmp_path / "server.npz")}
    Study(config).statistics()
    with pytest.raises(ValueError, match=r"It has mvu-evaluation-share = 0\.3, and not 0\.2"):
        (other := Study(config | {"mvu-evaluation-share": 0.2})).train()
    (same := Study(config | {"mvu-epsilon": 3, "mvu-rounds": "4"})).statistics()
    assert other.grid.asked == same.grid.asked == []


@pytest.mark.parametrize("config", [TRAINING, TRAINING | {"mvu-secure-sum": False}])
def test_the_replies_of_a_wave_are_stored_before_the_next(config, tmp_path, monkeypatch):
    monkeypatch.setattr("flwr_mvu.flower.server.link._WAVE_NODES", 2)
    config, asked = config | {"mvu-checkpoint": str(tmp_path / "server.npz")}, []
    study = pinned(tmp_path, config)

    def dying(messages, timeout):
        asked.extend(each for each in messages if not is_hello(each))
        if len(asked) == 4:
            monkeypatch.setattr(study.strategy._driver.checkpoint, "_path", None)
            raise KeyboardInterrupt
        return Grid.send_and_receive(study.grid, messages)

    study.grid.send_and_receive = dying
    with pytest.raises(KeyboardInterrupt):
        study.train()
    resumed = pinned(tmp_path, config, run_id=2)
    for message in asked[:2]:  # Those that have answered are no longer needed for this round.
        del resumed.grid.apps[message.metadata.dst_node_id]
    assert payload_counts(resumed.train(1)) == [4]


def test_a_share_needs_a_name_that_a_ledger_can_tell_from_its_mechanism():
    with pytest.raises(ValueError, match="names"):
        terms_from(run_settings(STUDY), [SHARES[0]._replace(name="a: b")])
