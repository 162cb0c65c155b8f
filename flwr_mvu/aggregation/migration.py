"""Bringing a checkpoint of version 1, 2 or 3 into the current form. No other module knows those.

======= ===========================================================================================
Version What sets it apart from the next
======= ===========================================================================================
1       It has training alone. The earliest ones hold only a count of reports for each node.
2       It has one answer at most, in `questions`, and the strategy's name in `setup`.
3       Questions have their earlier texts, and an open sum's pending reports are called `owed`.
        The JSON holds all rows. Only training is counted by node, and a new id is taken for any
        that has vanished. Each of an optimiser's attributes has a group of arrays to itself.
======= ===========================================================================================

Keys were also added within a version, so each step goes by what a checkpoint holds.
"""

import secrets
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu.accounting.cost import NO_BOUNDS, NOTHING, Cost
from flwr_mvu.accounting.spend import STATISTICS, Account, Counters, passes
from flwr_mvu.aggregation.answers import answer_key
from flwr_mvu.aggregation.counts import COSTS, FORERUNNER, NO_LEDGER, NODES, NodeCount, stored_cost
from flwr_mvu.aggregation.names import TOKENS
from flwr_mvu.aggregation.nodes import SITES
from flwr_mvu.aggregation.rows import Rows
from flwr_mvu.queries.text import upgraded

_State = dict[str, Any]
_ArrayGroups = dict[str, dict[Any, np.ndarray]]

_FIRST_BATCH_RULE = 1


class _EarlierCount(NamedTuple):
    """A row of the `roster`. A file may lack the later fields. `NodeCount` describes the rest."""

    joined: int = 0
    heard: int = 0
    """The rounds in which the id was first seen, and in which it last replied."""
    start: int = 0
    """Its first slot."""
    end: int = 0
    asked: int = 0
    unplaced: int = 0
    unanswered: int = 0
    is_in_step: bool = False
    has_ledger: bool | None = None
    unseen_passes: int = 0
    is_silent: bool = False
    is_used_up: bool = False


def migrate(state: _State, arrays: _ArrayGroups, rows: Rows) -> None:
    """Change a checkpoint's JSON and arrays, in place, into the current ones and their `rows`."""
    _add_missing_keys(state, arrays)
    if state["version"] < 3:
        _move_strategy_name(state)
        _move_statistics(state, arrays)
    _upgrade_answers(state, arrays)
    _move_counts(state, rows)
    for place, site in enumerate(state.pop("sites")):
        rows.put(SITES, str(place), site)
    _move_optimiser(state, arrays)
    for table, earlier in (state.pop("metrics", {}) | {TOKENS: state.pop("tokens")}).items():
        for key, row in earlier.items():
            rows.put(table, key, row)


def _add_missing_keys(state: _State, arrays: _ArrayGroups) -> None:
    """Give each key that a checkpoint may lack the value that its absence stood for."""
    defaults: _State = {
        "run": secrets.token_hex(8),
        "tokens": {},
        "sites": [],
        "expects_devices": False,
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


def _move_optimiser(state: _State, arrays: _ArrayGroups) -> None:
    """Store an optimiser's arrays as any attribute is that a run has changed."""
    stored = arrays.setdefault("attributes", {})
    for attribute in arrays.keys() & {"momentum_vector", "m_t", "v_t", "velocity", "mean_model"}:
        trees = {}
        for name, array in arrays.pop(attribute).items():
            stored[f"{attribute}/{name}"] = array
            trees[name] = ["array", f"{attribute}/{name}", False]
        if attribute == "momentum_vector":
            tree = ["list", [list(trees.values()), None], False]
        else:
            tree = ["dict", [list(trees.items()), None], False]
        state["changed"]["strategy"][attribute] = tree


def _move_counts(state: _State, rows: Rows) -> None:
    """Give each node a row. What was known only of all nodes together counts for each."""
    roster = state.pop("roster", None) or {"rho": 0.0, "nodes": {}}
    nodes = {name: _EarlierCount(*row) for name, row in roster["nodes"].items()}
    for name, reports in state.pop("reports", {}).items():
        nodes.setdefault(name, _EarlierCount(end=reports, asked=reports, unplaced=reports))
    questions = state["questions"]
    state["questions"] = questions["entries"]
    told = {name: Counters(*row) if row else None for name, row in questions["told"].items()}
    batches = state["setup"]["batches"] if state["setup"] else 1

    def key_of(cost: Cost) -> str:
        if not cost.rdp.any():
            return ""
        key, text = stored_cost(cost)
        rows.put(COSTS, key, text)
        return key

    other = Counters(0, roster["rho"], False, roster.get("bounds", NO_BOUNDS)).other_spend
    for counters in filter(None, told.values()):
        other = other.at_least(counters.other_spend)
    entries = Account.from_json(questions["entries"]).entries
    common = NodeCount(
        questions=tuple(sorted((scheme.key, entry.reports) for scheme, entry in entries.items())),
        other=key_of(other),
        whole=key_of(Cost.from_text(roster.get("used_up", NOTHING.to_text()))),
    )

    slots = _slots_by_id(nodes, batches)
    counts = {}
    for name in nodes.keys() | told.keys():
        node = nodes.get(name, _EarlierCount())
        end = slots.get(name, 0)
        if name in told:  # Its answer may have left out so many passes.
            end += batches * max(questions["passes_left_out"] - passes(end, batches), 0)
        last_word = told.get(name)
        has_ledger = last_word.has_ledger if last_word else node.has_ledger
        counts[name] = common._replace(
            end=end,
            asked=node.asked,
            unplaced=node.unanswered,
            unanswered=node.unanswered,
            is_in_step=node.is_in_step,
            ledger=NO_LEDGER if has_ledger is False else state["tokens"].get(name),
        )
        rows.put(NODES, name, counts[name])

    # Those without a ledger may return under new ids.
    by_id = [count for count in counts.values() if not count.ledger]
    if by_id or not counts:
        forerunner = common._replace(
            end=max((count.end for count in by_id), default=0),
            asked=max((count.asked for count in by_id), default=0),
            unplaced=max((count.unplaced for count in by_id), default=0),
            ledger=NO_LEDGER,
        )
        rows.put(NODES, FORERUNNER, forerunner)


def _slots_by_id(nodes: dict[str, _EarlierCount], batches: int) -> dict[str, int]:
    """Return each id's slots. Unless its ledger has told them, it goes on from a vanished id.

    Reports that still await the node's counters are left to `NodeCount.unplaced`.
    """
    silent = sorted((node.heard, name) for name, node in nodes.items() if node.is_silent)
    silent.reverse()
    slots: dict[str, int] = {}
    vanished = 0
    for name, node in sorted(nodes.items(), key=lambda pair: pair[1].joined):
        while silent and silent[-1][0] < node.joined:
            _, predecessor = silent.pop()
            vanished = max(vanished, slots[predecessor])
        inherited = 0 if node.has_ledger else vanished
        extra_passes = passes(max(inherited - node.start, 0), batches) + node.unseen_passes
        reports = node.end - node.start
        unplaced = node.unplaced - node.unanswered
        if unplaced and unplaced == reports:
            slots[name] = inherited + reports * batches
        else:
            slots[name] = node.end + batches * (extra_passes + unplaced * (batches > 1))
    return slots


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
