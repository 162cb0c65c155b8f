"""How a node refuses a message, and how the server reads that.

A refusal travels as the reason of a Flower error, which is plain text. It has a sentence for
people, and then a code and any values for programs:

    flwr-mvu: this node has already answered that very request. mvu-code:answered
"""

import base64
import re
from enum import StrEnum
from typing import Self

from flwr_mvu.accounting.cost import Cost
from flwr_mvu.plans.charging import BudgetRefusal


class RefusalCode(StrEnum):
    """Why a node has refused. Programs compare this, and never a refusal's text."""

    REFUSED = "refused"
    """Any cause without a code of its own. It lasts until somebody mends it."""
    OUT_OF_BUDGET = "out-of-budget"
    OTHER_PROTOCOL = "other-protocol"
    HANDLER_FAILED = "handler-failed"
    LEDGER_FAILED = "ledger-failed"
    CAUSE_IN_LOG = "cause-in-log"
    """The node's last warning has a cause that the server may not hear."""
    OVERTAKEN = "overtaken"
    EXPIRED = "expired"
    NOT_A_MEMBER = "not-a-member"
    UNLISTED_MEMBER = "unlisted-member"
    ANSWERED = "answered"
    OTHER_LEDGER = "other-ledger"
    NO_COPY = "no-copy"
    """The node lacks the copy of the model that the message builds on."""
    NOT_APPROVED = "not-approved"
    UNFINISHED = "unfinished"
    OUTSIDE_THE_MOD = "outside-the-mod"
    DRY_RUN = "dry-run"
    UNKNOWN = "unknown"
    """The reason has no code that this version knows."""


NO_MOD = "It has not shown that it has MVUMod. List that first in ClientApp(mods=[...])."
"""What the server says of a node whose reply is not the mod's."""
SAME_VERSION = "Install the same version of flwr-mvu on the server and on every node."

_USUAL_TEXTS = {
    RefusalCode.HANDLER_FAILED: "the handler failed. The cause is in the node's own log.",
    RefusalCode.LEDGER_FAILED: (
        "this node cannot use its ledger. The cause is in the node's own log."
    ),
    RefusalCode.OVERTAKEN: "another process has just reported this batch.",
    RefusalCode.EXPIRED: (
        "the round closed before this node was done. Raise timeout, or set its clock."
    ),
    RefusalCode.NOT_A_MEMBER: "this node's key is not among the members.",
    RefusalCode.ANSWERED: "this node has already answered that very request.",
    RefusalCode.OTHER_LEDGER: "this node does not have the ledger that it had earlier in this run.",
    RefusalCode.NO_COPY: "this node lacks the last copy of the model, and needs the whole.",
    RefusalCode.NOT_APPROVED: "this node's operator has not approved this app with these settings.",
    RefusalCode.UNFINISHED: (
        "this node did not finish a question that it may have paid for. Its own log says why."
    ),
    RefusalCode.OUTSIDE_THE_MOD: (
        "the app failed or replied outside MVUMod, and this node sends only what is private. List "
        "MVUMod first in ClientApp(mods=[...]). The node's own log has more."
    ),
    RefusalCode.DRY_RUN: "this is a dry run.",
}
_MAY_BE_SPENT = {
    RefusalCode.UNFINISHED,
    RefusalCode.ANSWERED,
    RefusalCode.OUTSIDE_THE_MOD,
    RefusalCode.UNKNOWN,
}
_MAY_PASS = {
    RefusalCode.HANDLER_FAILED,
    RefusalCode.LEDGER_FAILED,
    RefusalCode.OVERTAKEN,
    RefusalCode.EXPIRED,
    RefusalCode.OTHER_LEDGER,
    RefusalCode.NO_COPY,
    RefusalCode.UNFINISHED,
    RefusalCode.OUTSIDE_THE_MOD,
}
_CURES_FOR_FLOWERS_ERRORS = {
    r"attempting to load|LoadClientAppError|ModuleNotFoundError|No module named": (
        "Install the app's dependencies on the nodes. example_level_reply needs flwr-mvu[torch]."
    ),
    r"secaggplus": "Remove secaggplus_mod: it cannot be combined with MVUMod.",
    r"(query|evaluate)\S{0,200} function registered": "Add a handler that returns a private reply.",
}
"""Flower's own errors have no code for their cause, so they are known by their words."""

_PREFIX = "flwr-mvu: "
_RAISED_START = f"{_PREFIX}["
_RAISED_END = "] Nothing was released"
_CODE = "mvu-code"
_SPEND = "mvu-spend"
_KEY = "mvu-key"
_LONGEST_SHOWN = 400
_LONGEST_TEXT = 4000
"""Of a refusal. The mod's own are shorter, unless they list very many arrays."""
_LONGEST_REASON = 2**15
"""It has room for a traceback, and for a refusal with a spend."""


class Refusal(ValueError):
    """Ends a message with an error reply. All of it reaches the server: keep the data out of it.

    Parameters
    ----------
    text : str
        The cause and the cure, for people.
    code : RefusalCode
        The cause, for programs.
    spent : Cost, optional
        With `OUT_OF_BUDGET`: all that the node has spent.
    key : bytes
        With `UNLISTED_MEMBER`: the public key that the node does not know.
    """

    def __init__(
        self,
        text: str,
        code: RefusalCode = RefusalCode.REFUSED,
        *,
        spent: Cost | None = None,
        key: bytes = b"",
    ) -> None:
        super().__init__(text)
        self.text = text
        self.code = code
        self.spent = spent
        self.key = key

    @classmethod
    def of(cls, code: RefusalCode) -> Self:
        """Return the refusal with this code and its usual text."""
        return cls(_USUAL_TEXTS[code], code)

    @property
    def is_free(self) -> bool:
        """Whether it tells the server that the request has cost the node nothing."""
        return self.code not in _MAY_BE_SPENT

    def to_reason(self) -> str:
        """Return the reason of an error reply."""
        return _PREFIX + self._with_values()

    def to_exception(self) -> "Refusal":
        """Return an exception in whose text `read_refusal` finds this, however Flower wraps it."""
        return Refusal(f"{_RAISED_START}{self._with_values()}{_RAISED_END}.", self.code)

    def _with_values(self) -> str:
        """Return the text, and then the values in letters that no quoting changes."""
        words = [self.text, f"{_CODE}:{self.code}"]
        if self.spent is not None:
            packed = base64.urlsafe_b64encode(self.spent.to_text().encode())
            words.append(f"{_SPEND}:{packed.decode()}")
        if self.key:
            words.append(f"{_KEY}:{self.key.hex()}")
        return " ".join(words)


def refusal_for(error: ValueError) -> Refusal:
    """Return the refusal that tells the server of an error with a public text.

    It is a new one, as the error's traceback would keep the caller's frame, and its message, alive.
    """
    if isinstance(error, Refusal):
        return Refusal(error.text, error.code, spent=error.spent, key=error.key)
    if isinstance(error, BudgetRefusal):
        return Refusal(str(error), RefusalCode.OUT_OF_BUDGET, spent=error.spent)
    return Refusal(str(error))


def bounded(reason: str) -> str:
    """Return a node's error at a length that is cheap to search and to store.

    It keeps both ends, where a refusal's marks are, and the cause of a traceback.
    """
    if len(reason) <= _LONGEST_REASON:
        return reason
    half = _LONGEST_REASON // 2
    return f"{reason[:half]} ... {reason[-half:]}"


def read_refusal(reason: str) -> Refusal | None:
    """Return the refusal in an error's reason, whether it was returned or raised, or None."""
    raised, end, _ = reason.partition(_RAISED_START)[2].partition(_RAISED_END)
    if end:
        body = raised
    elif reason.startswith(_PREFIX):
        body = reason.removeprefix(_PREFIX)
    else:
        return None
    text, values = _split_off_values(body)
    return Refusal(
        text,
        _read_code(values.get(_CODE, "")),
        spent=_read_spend(values.get(_SPEND, "")),
        key=_read_key(values.get(_KEY, "")),
    )


def code_of(reason: str) -> RefusalCode | None:
    """Return the code of the refusal in an error's reason, or None for any other error."""
    refusal = read_refusal(reason)
    return refusal.code if refusal else None


def is_out_of_budget(reason: str) -> bool:
    """Return whether an error says that the node's budget has no room."""
    return code_of(reason) == RefusalCode.OUT_OF_BUDGET


def spend_in(reason: str) -> Cost | None:
    """Return the spend that a refusal for the budget tells, if that is there and whole."""
    refusal = read_refusal(reason)
    return refusal.spent if refusal else None


def will_repeat(reason: str) -> bool:
    """Return whether an error lasts until somebody mends it."""
    code = code_of(reason)
    if code is None:
        return bool(_cures_for(reason))
    return code not in _MAY_PASS


def is_free(reason: str) -> bool:
    """Return whether an error says that its request has cost the node nothing."""
    refusal = read_refusal(reason)
    return refusal is not None and refusal.is_free


def explained(reason: str) -> str:
    """Return an error as one short line for people, with its cure if one is known."""
    refusal = read_refusal(reason)
    if refusal is None:
        return " ".join([_printable(reason[-_LONGEST_SHOWN:]), *_cures_for(reason)])
    text = _printable(refusal.text[:_LONGEST_TEXT])
    if refusal.code == RefusalCode.UNKNOWN:
        return f"{text} {SAME_VERSION}"
    return text


def _printable(text: str) -> str:
    """Return a node's text without what could forge a line of the log, or steer a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text).strip()


def _cures_for(reason: str) -> list[str]:
    cures = _CURES_FOR_FLOWERS_ERRORS.items()
    return [cure for pattern, cure in cures if re.search(pattern, reason)]


def _split_off_values(body: str) -> tuple[str, dict[str, str]]:
    """Return the text and the values after it. The code comes first, so no text passes for one."""
    text = body
    values: dict[str, str] = {}
    while _CODE not in values:
        before, _, last_word = text.rpartition(" ")
        name, _, value = last_word.partition(":")
        if name not in (_CODE, _SPEND, _KEY) or name in values:
            break
        values[name] = value
        text = before
    return text, values


def _read_code(text: str) -> RefusalCode:
    try:
        return RefusalCode(text)
    except ValueError:
        return RefusalCode.UNKNOWN


def _read_spend(text: str) -> Cost | None:
    try:
        return Cost.from_text(base64.urlsafe_b64decode(text))
    except (ValueError, TypeError, LookupError, RecursionError):
        return None


def _read_key(text: str) -> bytes:
    try:
        return bytes.fromhex(text)
    except ValueError:
        return b""
