"""What `flwr-mvu run` shows of a log. The lines are as Flower and Ray print them."""

import traceback

import pytest

from flwr_mvu import Budget
from flwr_mvu.aggregation.nodes import IDS_MUST_LAST
from flwr_mvu.cli.live_report import live_report

AFTER_A_TRACEBACK = """ERROR :     Exit Code: 201

An unhandled exception occurred in the ServerApp.

For more information, visit: <https://flower.ai/docs/framework/1.42/en/ref-exit-codes/201.html>
"""


def shown(log, capsys):
    with live_report(everything=True) as read:
        for line in log.splitlines(keepends=True):
            read(line)
    return capsys.readouterr().out.strip().splitlines()


def log_of(failing):
    try:
        failing()
    except Exception:
        return f"ERROR :     ServerApp raised an exception\n{traceback.format_exc()}"


@pytest.mark.parametrize("ending", [AFTER_A_TRACEBACK, ""])
def test_a_refusal_shows_no_traceback_and_a_bug_does(ending, capsys):
    assert shown(log_of(lambda: Budget(-1)) + ending, capsys) == []
    bug = shown(log_of(lambda: {}["weights"]) + ending, capsys)
    assert (bug[1], bug[-1]) == ("Traceback (most recent call last):", "KeyError: 'weights'")


def test_a_simulation_shows_the_apps_output_and_each_warning_once(capsys):
    log = f"""WARNING :   Since flwr 1.32, default simulated SuperNodes changed from 10 to 2.
(ClientAppActor pid=7) INFO :      flwr-mvu: This node is simulated.
INFO :      flwr-mvu: {IDS_MUST_LAST}
(ClientAppActor pid=7) WARNING :   flwr-mvu: east.csv has 2 bad cells.
(ClientAppActor pid=7) loss 0.3
(ClientAppActor pid=7) WARNING :   Manually terminating ClientAppActor
(ClientAppActor pid=8) WARNING :   flwr-mvu: east.csv has 2 bad cells. [repeated 2x across cluster]
"""
    assert shown(log, capsys) == ["flwr-mvu: east.csv has 2 bad cells.", "A node: loss 0.3"]


def test_a_few_lines_stand_for_the_bar(capsys):
    lines = shown("".join(f"INFO :      [ROUND {n}/48]\n" for n in range(1, 49)), capsys)
    assert lines == [f"Round {n} of 48" for n in (*range(5, 48, 5), 48)]
