"""An epsilon in plain words. docs/privacy.md says the same at more length."""

import math
from collections.abc import Mapping
from typing import Any

from flwr_mvu.accounting.adjacency import ADD_REMOVE, REPLACE
from flwr_mvu.accounting.budget import RDP
from flwr_mvu.accounting.spend import CLIENT, DEVICE, EXAMPLE, PERSON

UNITS = {PERSON: "person", EXAMPLE: "record", CLIENT: "node", DEVICE: "device"}
NOT_COVERED = [
    "What holds for people in general. A model that links smoking to illness says something "
    "about every smoker, whether they took part or not.",
    "Whether a site takes part, and how long it takes to answer, which hints at its size.",
    "Anything that leaves a site in another way, as through an app that does not use flwr-mvu.",
]


def upward(epsilon: float | None) -> str:
    """Return three digits that are never too low."""
    if epsilon is None:
        return "without bound"
    if not 0 < epsilon < math.inf:
        return f"{epsilon:g}"
    step = 10.0 ** (math.floor(math.log10(epsilon)) - 2)
    return f"{math.ceil(epsilon / step - 1e-9) * step:.3g}"


def meaning(epsilon: float | None, delta: float, unit: str, adjacency: str) -> str:
    """Return what the guarantee allows the best test that errs in one case of 100."""
    who = UNITS[unit]
    question = {
        ADD_REMOVE: f"whether one {who} is in a site's data",
        REPLACE: f"whether one {who} holds certain data, or any other",
    }.get(adjacency, f"whether one {who} has sent its update, or an update of zeros")
    most = min(100 * (math.exp(9 if epsilon is None else min(epsilon, 9)) / 100 + delta), 100)
    limit = (
        f"it is right for at most {upward(most)} in 100 of those for whom the answer is yes. "
        "Blind guessing would be right for 1"
        if most < 100
        else "it may still be right for all others, so at this epsilon the protection is weak"
    )
    return (
        "Suppose that someone sees every message, knows all other data, and wants to tell "
        f"{question}. Take any test that raises a false alarm for 1 in 100. Then {limit}."
    )


def assumptions(spend: Mapping[str, Any]) -> list[str]:
    """Return what the epsilon of a study or a ledger rests on."""
    unit, colluders = spend["unit"], spend.get("colluders")
    found = []
    if unit == PERSON:
        found.append(
            "All rows of a person at a site have the same id. Someone with rows at several sites "
            "is exposed at each, so their epsilon is larger."
        )
    elif unit == EXAMPLE:
        found.append(
            "It protects single records. A person with several records has less protection."
        )
    if "renyi_epsilon" in spend and spend.get("accountant") != RDP:
        found.append(
            "Epsilon is counted by flwr-mvu's own tight accountant. The textbook method, Renyi DP, "
            f"gives {upward(spend['renyi_epsilon'])} for the same replies."
        )
    if colluders is None:
        return [*found, "It needs no trust in the server or in other sites."]
    trust = (
        f"At most {colluders} other site(s) side with the server."
        if colluders
        else "No other site sides with the server, and the server hands out the true keys."
    )
    otherwise = f"Otherwise epsilon is {upward(spend['local_epsilon'])}."
    return [*found, f"The sites share the noise, in a secure sum. {trust} {otherwise}"]
