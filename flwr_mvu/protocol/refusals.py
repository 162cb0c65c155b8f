"""How a node refuses a message, and how the server reads that."""

import base64
import re

from flwr_mvu.accounting.cost import Cost
from flwr_mvu.plans.charging import OUT_OF_BUDGET, BudgetRefusal
from flwr_mvu.protocol.messages import Request

HANDLER_FAILED = "the handler failed. The cause is in the node's own log."
LEDGER_FAILED = "this node cannot use its ledger. The cause is in the node's own log."
OVERTAKEN = "another process has just reported this batch."
EXPIRED = "the round closed before this node was done. Raise timeout, or set its clock."
NOT_A_MEMBER = "this node's key is not among the members."
ANSWERED = "this node has already answered that very request."
OTHER_LEDGER = "this node does not have the ledger that it had earlier in this run."
NOT_APPROVED = "this node's operator has not approved this app with these settings."
UNFINISHED = "this node did not finish a question that it may have paid for. Its own log says why."
NO_MOD = "It has not shown that it has MVUMod. List that first in ClientApp(mods=[...])."
OUTSIDE_THE_MOD = (
    "the app failed or replied outside MVUMod, and this node sends only what is private. List "
    "MVUMod first in ClientApp(mods=[...]). The node's own log has more."
)
MAY_BE_SPENT = (UNFINISHED, ANSWERED, OUTSIDE_THE_MOD)
"""Every other refusal tells the server that the request has cost nothing."""
_MAY_PASS = (
    HANDLER_FAILED,
    LEDGER_FAILED,
    OVERTAKEN,
    EXPIRED,
    OTHER_LEDGER,
    UNFINISHED,
    OUTSIDE_THE_MOD,
)
_CURES = {
    "attempting to load|LoadClientAppError|ModuleNotFoundError|No module named": (
        "Install the app's dependencies on the nodes. example_level_reply needs flwr-mvu[torch]."
    ),
    "secaggplus": "Remove secaggplus_mod: it cannot be combined with MVUMod.",
    "(query|evaluate)\\S* function registered": "Add a handler that returns a private reply.",
    "unknown key 'mvu-|exactly one ArrayRecord, the model|run has no secure sum": (
        "If that node runs an earlier flwr-mvu, upgrade it."
    ),
}
PREFIX, _SPEND = "flwr-mvu: ", " mvu-spend:"


class Refusal(ValueError):
    """Ends a message with an error reply. The text reaches the server: keep the data out of it."""


def reason_for(error: ValueError, request: Request) -> str:
    """A refusal for the budget tells the whole spend, in letters that no wrapping changes."""
    if not isinstance(error, BudgetRefusal):
        return str(error)
    if request.reads_spend:
        return f"{error}{_SPEND}{base64.urlsafe_b64encode(error.spent.to_text().encode()).decode()}"
    return OUT_OF_BUDGET if "public_seed" in request.model_fields_set else str(error)  # For 0.1.


def raised_refusal(reason: str) -> Refusal:
    """Return an exception whose text `refusal_in` finds, however Flower wraps it."""
    return Refusal(f"{PREFIX}[{reason}] Nothing was released.")


def refusal_in(reason: str) -> str:
    """Return the text of the mod's refusal, whether it was returned or raised, if it is one."""
    raised = re.search(rf"{PREFIX}\[(.*?)\] Nothing was released", reason)
    returned = reason.removeprefix(PREFIX) if reason.startswith(PREFIX) else ""
    return (raised[1] if raised else returned).partition(_SPEND)[0]


def spend_in(reason: str) -> Cost | None:
    """Return the spend that `reason_for` told, if it is there and whole."""
    try:
        packed = re.findall(rf"{_SPEND}([\w=-]+)", reason)[0]
        return Cost.from_text(base64.urlsafe_b64decode(packed))
    except (IndexError, ValueError, TypeError, RecursionError):
        return None


def is_out_of_budget(reason: str) -> bool:
    return refusal_in(reason).startswith(OUT_OF_BUDGET)


def will_repeat(reason: str) -> bool:
    """Tell whether an error lasts until somebody mends it."""
    if refusal := refusal_in(reason):
        return refusal not in _MAY_PASS
    return any(re.search(pattern, reason) for pattern in _CURES)


def explained(reason: str) -> str:
    """Return an error as people should read it, with its cure if one is known."""
    cures = (cure for pattern, cure in _CURES.items() if re.search(pattern, reason))
    return " ".join([refusal_in(reason) or reason[-400:].strip(), *cures])
