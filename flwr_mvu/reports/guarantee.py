"""An epsilon in plain words, for reports and reviews. docs/privacy.md says it at more length."""

import math
from collections.abc import Mapping
from typing import Any

from flwr_mvu.accounting.adjacency import ADD_REMOVE, REPLACE
from flwr_mvu.accounting.budget import RDP
from flwr_mvu.accounting.spend import CLIENT, DEVICE, EXAMPLE, PERSON
from flwr_mvu.wording import counted

UNITS = {PERSON: "person", EXAMPLE: "record", CLIENT: "node", DEVICE: "device"}
"""The everyday word for each unit of privacy."""
NOT_COVERED = [
    "What holds for people in general. A model that links smoking to illness says something "
    "about every smoker, whether they took part or not.",
    "Whether a site takes part, and how long it takes to answer, which hints at its size.",
    "Anything that leaves a site in another way, as through an app that does not use flwr-mvu.",
]
EPSILONS_DO_NOT_ADD = (
    "Epsilons do not add up: each run has its own noise, and all runs are unlikely to be at their "
    "worst at once, so together they usually cost less than their sum."
)

_DIGITS = 3
_FLOAT_SLACK = 1e-9
"""In steps of the last digit. It keeps the rounding error of a division from adding a step."""
_BOUNDLESS_EPSILON = 9
"""At this epsilon a test may already be always right, and a far larger one would overflow."""


def upward(epsilon: float | None) -> str:
    """Return an epsilon rounded up to three digits. None stands for one without a bound."""
    if epsilon is None:
        return "without bound"
    if not 0 < epsilon < math.inf:
        return f"{epsilon:g}"
    first_digit = math.floor(math.log10(epsilon))
    step = 10.0 ** (first_digit - _DIGITS + 1)
    steps = math.ceil(epsilon / step - _FLOAT_SLACK)
    return f"{steps * step:.{_DIGITS}g}"


def meaning(epsilon: float | None, delta: float, unit: str, adjacency: str) -> str:
    """Return a paragraph on how well anyone could test for one unit.

    Under (epsilon, delta)-DP, a test whose false positive rate is 1/100 has a true positive rate of
    at most exp(epsilon) / 100 + delta.
    """
    capped_epsilon = _BOUNDLESS_EPSILON if epsilon is None else min(epsilon, _BOUNDLESS_EPSILON)
    hits_in_100 = 100 * (math.exp(capped_epsilon) / 100 + delta)
    if hits_in_100 < 100:
        limit = (
            f"it is right for at most {upward(hits_in_100)} in 100 of those for whom the answer "
            "is yes. Blind guessing would be right for 1"
        )
    else:
        limit = "it may still be right for all others, so at this epsilon the protection is weak"
    question = _hidden_fact(UNITS[unit], adjacency)
    return (
        "Suppose that someone sees every message, knows all other data, and wants to tell "
        f"{question}. Take any test that raises a false alarm for 1 in 100. Then {limit}."
    )


def assumptions(spend: Mapping[str, Any]) -> list[str]:
    """Return what an epsilon rests on. `spend` is a study's metrics, or a `Statement.spend`."""
    found = []
    if spend["unit"] == PERSON:
        found.append(
            "All rows of a person at a site have the same id. Someone with rows at several sites "
            "is exposed at each, so their epsilon is larger."
        )
    elif spend["unit"] == EXAMPLE:
        found.append(
            "It protects single records. A person with several records has less protection."
        )
    if "renyi_epsilon" in spend and spend.get("accountant") != RDP:
        found.append(
            "Epsilon is counted by flwr-mvu's own tight accountant. The textbook method, Renyi DP, "
            f"gives {upward(spend['renyi_epsilon'])} for the same replies."
        )
    found.append(_trust_in_others(spend))
    return found


def _hidden_fact(who: str, adjacency: str) -> str:
    if adjacency == ADD_REMOVE:
        return f"whether one {who} is in a site's data"
    if adjacency == REPLACE:
        return f"whether one {who} holds certain data, or any other"
    return f"whether one {who} has sent its update, or an update of zeros"


def _trust_in_others(spend: Mapping[str, Any]) -> str:
    colluders = spend.get("colluders")
    if colluders is None:
        return "It needs no trust in the server or in other sites."
    if colluders:
        others = counted(colluders, "other site sides", "other sites side")
        trust = f"At most {others} with the server."
    else:
        trust = "No other site sides with the server, and the server hands out the true keys."
    otherwise = f"Otherwise epsilon is {upward(spend['local_epsilon'])}."
    return f"The sites share the noise, in a secure sum. {trust} {otherwise}"
