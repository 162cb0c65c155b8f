"""A run's fate follows from Flower's status and the run's errors, whatever its log says."""

import logging
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from flwr.app import Message, RecordDict

from flwr_mvu.deploy.adapter import RegisteredNode, RunOutcome
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.attendance import Attendance
from flwr_mvu.deploy.coordinator.runs import RunFailed, follow, run_on
from flwr_mvu.flower.adapter import set_identity
from flwr_mvu.flower.records import refusal_reply
from flwr_mvu.flower.server import error_file
from flwr_mvu.log import log_once, logger
from flwr_mvu.protocol.refusals import Refusal, RefusalCode
from tests.deploy.helpers import LACKS_APPROVAL, NOT_APPROVED, STUDY, federation_in

RUN = 5


def superlink(log="", status="completed", nodes=()):
    return SimpleNamespace(
        submit=lambda *_: RUN,
        logs=lambda _: iter([log]),
        outcome={RUN: RunOutcome(status, "Out of memory.")}.get,
        nodes=lambda: nodes,
    )


def node(node_id, name, status):
    return RegisteredNode(node_id, name, status)


@pytest.fixture
def errors(tmp_path, monkeypatch):
    """The folder of errors, with this process as the ServerApp of the run."""
    monkeypatch.setenv(error_file.FOLDER_VARIABLE, str(tmp_path))
    monkeypatch.setattr(logger, "handlers", [])
    set_identity(RUN, 1)
    error_file.record_logged_errors.cache_clear()
    error_file.record_logged_errors()
    return tmp_path


def test_no_text_in_the_log_fails_a_run(errors):
    log = f"ERROR :      flwr-mvu: an app has printed this.\n{NOT_APPROVED}\n"
    lines = []
    logger.error("flwr-mvu: and an app has logged this.")
    log_once("The library only warns.")
    follow(superlink(log), RUN, errors, lines.append)
    assert "".join(lines) == log


def test_an_error_of_the_library_fails_its_own_run_and_no_other(errors):
    log_once("training stops here.", logging.ERROR)
    error_file.add_error(errors, RUN + 1, "Another run's.")
    with pytest.raises(RunFailed, match=r"not as planned: training stops here\.$"):
        follow(superlink(), RUN, errors, print)
    assert [path.name for path in errors.iterdir()] == [f"{RUN + 1}.jsonl"]


def test_flowers_status_fails_a_run(errors):
    with pytest.raises(RunFailed, match=r"The run has failed\. Out of memory\."):
        follow(superlink(status="failed"), RUN, errors, print)


def test_the_librarys_refusal_is_told_in_its_own_words(errors):
    control = superlink()
    details = "ServerApp failed with exception: flwr-mvu: no site is ready."
    control.outcome = lambda _: RunOutcome("failed", details)
    with pytest.raises(RunFailed, match=r"^The run has failed\. No site is ready\.$"):
        follow(control, RUN, errors, print)


def test_sites_go_by_their_names_and_absent_ones_are_named_once(tmp_path, monkeypatch):
    federation = federation_in(tmp_path, sites=2).federation
    nodes = [
        RegisteredNode(10**12, "north", "online"),
        RegisteredNode(10**13, "south", "offline"),
        RegisteredNode(10**14, "gone", "unregistered"),
    ]
    control = superlink(f"{10**12} has answered.\nDone.\n", nodes=nodes)
    monkeypatch.setattr(federation, "control", lambda: control)
    lines = []
    run_on(federation, Bundle.build(STUDY, {"num-nodes": 2}), lines.append)
    assert lines == [
        "flwr-mvu: not connected, so the run may wait: south.\n",
        "north has answered.\n",
        "Done.\n",
    ]
    with pytest.raises(ValueError, match="the run needs 3"):
        run_on(federation, Bundle.build(STUDY, {"num-nodes": "3"}), lines.append)


def test_a_failure_names_who_is_missing_also_by_the_id_of_an_earlier_superlink(
    tmp_path, monkeypatch
):
    federation = federation_in(tmp_path, sites=2).federation
    bundle = Bundle.build(STUDY, {"num-nodes": 2})
    earlier = superlink(nodes=[node(10**12, "south", "online")])
    monkeypatch.setattr(federation, "control", lambda: earlier)
    run_on(federation, bundle, print)

    later = superlink(f"It lacks {10**12}.\n", "failed", [node(10**13, "south", "offline")])
    monkeypatch.setattr(federation, "control", lambda: later)
    with pytest.raises(RunFailed, match=r"\nNot connected: south\.\n"):
        run_on(federation, bundle, (lines := []).append)
    assert "It lacks south.\n" in lines


@pytest.mark.parametrize(
    ("wanted", "status", "is_good"),
    [(1, "completed", True), (2, "completed", False), (2, "failed", False)],
)
def test_a_site_without_an_approval_fails_only_a_run_that_needs_it(
    wanted, status, is_good, tmp_path, monkeypatch
):
    federation = federation_in(tmp_path, sites=2).federation
    nodes = [node(10**12, "north", "online"), node(10**13, "south", "online")]
    control = superlink(status=status, nodes=nodes)
    monkeypatch.setattr(federation, "control", lambda: control)
    set_identity(RUN, 1)
    to_north, to_south = (Message(RecordDict(), each, "query") for each in (10**12, 10**13))
    attendance = Attendance(federation.run_errors)
    attendance.note(Message(RecordDict(), reply_to=to_north))
    attendance.note(refusal_reply(to_south, Refusal.of(RefusalCode.NOT_APPROVED)))

    lines = []
    failure = pytest.raises(RunFailed, match=f"(?s)^south has {LACKS_APPROVAL}.* lower num-nodes")
    with nullcontext() if is_good else failure:
        run_on(federation, Bundle.build(STUDY, {"num-nodes": wanted}), lines.append)
    named = ["flwr-mvu: without an approval for all or part of the run: south.\n"]
    assert lines == named * is_good
    assert attendance.take(RUN) == (set(), set())
