"""Bringing a checkpoint of version 1, 2 or 3 into the current form. No other module knows those.

======= ===========================================================================================
Version What sets it apart from the next
======= ===========================================================================================
1       It has training alone. The earliest ones hold only a count of reports for each node.
2       It has one answer at most, in `questions`, and the strategy's name in `setup`.
3       Questions have their earlier texts, and an open sum's pending reports are called `owed`.
======= ===========================================================================================

Keys were also added within a version, so each step goes by what a checkpoint holds.
"""

import secrets
from typing import Any

import numpy as np

from flwr_mvu.accounting.cost import NOTHING
from flwr_mvu.accounting.spend import STATISTICS
from flwr_mvu.aggregation.answers import answer_key
from flwr_mvu.queries.text import upgraded

_State = dict[str, Any]
_ArrayGroups = dict[str, dict[Any, np.ndarray]]

_FIRST_BATCH_RULE = 1
_NEW_NODE_ROW = (0, 0, 0, 0, 0, 0, 0, False, None, 0, False, False)
"""A row of the roster with every field at its default. `counts._NodeCount` names the fields."""


def migrate(state: _State, arrays: _ArrayGroups) -> None:
    """Change a checkpoint's JSON and arrays, in place, into those of the current version."""
    _add_missing_keys(state, arrays)
    if state["version"] < 3:
        _move_strategy_name(state)
        _move_statistics(state, arrays)
    _complete_roster(state)
    _upgrade_answers(state, arrays)


def _add_missing_keys(state: _State, arrays: _ArrayGroups) -> None:
    """Give each key that a checkpoint may lack the value that its absence stood for."""
    defaults: _State = {
        "run": secrets.token_hex(8),
        "tokens": {},
        "sites": [],
        "settings": {},
        "is_unspent": False,
        "answers": {},
        "unprotected": [],
        "batch_rule": _FIRST_BATCH_RULE,
        "setup": None,
        "secure": None,
        "questions": {"entries": [], "told": {}},
    }
    if "model" in arrays:
        defaults |= {
            "guess": False,
            "threshold": None,
            "changed": {"strategy": {}, "config": {}},
            "origin": None,
        }
    for key, value in defaults.items():
        state.setdefault(key, value)
    state["questions"].setdefault("passes_left_out", 0)
    arrays.setdefault("answers", {})


def _move_strategy_name(state: _State) -> None:
    if state["setup"]:
        state["strategy"] = state["setup"].pop("strategy")


def _move_statistics(state: _State, arrays: _ArrayGroups) -> None:
    """Turn the one noisy sum of version 2 into an answer as version 3 has it."""
    questions = state["questions"]
    state["unprotected"] += questions.pop("unprotected", [])
    if "statistics" not in questions:
        return
    question, values, deviation, payloads = questions.pop("statistics")
    key = answer_key(STATISTICS, None, question)
    state["answers"][key] = {
        "share": STATISTICS,
        "question": question,
        "owed": {},
        "asked": payloads,
        "payloads": payloads,
        "variance": deviation**2 / payloads,
    }
    arrays["answers"][key] = np.array(values)


def _complete_roster(state: _State) -> None:
    """Give the roster all its keys, and each of its rows all its fields."""
    reports = state.pop("reports", {})
    if not state.get("roster"):
        rows = {name: _row_for_reports(count) for name, count in reports.items()}
        state["roster"] = {"round": 0, "rho": 0.0, "forgetful": False, "nodes": rows}
    roster = state["roster"]
    roster.setdefault("bounds", "{}")
    roster.setdefault("used_up", NOTHING.to_text())
    for row in roster["nodes"].values():
        row.extend(_NEW_NODE_ROW[len(row) :])


def _row_for_reports(count: int) -> list[int]:
    """Return the start of a roster's row, for a node whose reports may have used any batch."""
    fields = {"joined": 0, "heard": 0, "start": 0, "end": count, "asked": count, "unplaced": count}
    return list(fields.values())


def _upgrade_answers(state: _State, arrays: _ArrayGroups) -> None:
    """Give each answer its question's current text, and the key that follows from that.

    Under its earlier key a resumed run would not find it, and would pay for it again. The request
    of an open sum stays as it was sent: ledgers' receipts and a secure sum's masks hash it.
    """
    answers = {}
    values = {}
    for old_key, answer in state["answers"].items():
        answer["pending"] = answer.pop("owed")
        key = old_key
        if answer["question"]:
            goes_by_question = old_key == answer_key(answer["share"], None, answer["question"])
            answer["question"] = upgraded(answer["question"])
            if goes_by_question:
                key = answer_key(answer["share"], None, answer["question"])
        answers[key] = answer
        if old_key in arrays["answers"]:
            values[key] = arrays["answers"][old_key]
    state["answers"] = answers
    arrays["answers"] = values
