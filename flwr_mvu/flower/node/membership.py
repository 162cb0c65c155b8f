"""A node's part in a secure sum: its key, and among whom it is willing to report."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import ConfigRecord, Context

from flwr_mvu.flower.node.store import say_once_a_run
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.masking import keys
from flwr_mvu.mechanisms.masking.masks import PairwiseMasks, context_of, split_members
from flwr_mvu.plans.limits import NodeLimits
from flwr_mvu.plans.plan import Plan
from flwr_mvu.protocol.messages import Request
from flwr_mvu.protocol.refusals import Refusal, RefusalCode
from flwr_mvu.queries.update import Arrays

_STATE_KEY = "mvu-key"
_NOT_SET_UP = (
    "this node joins a secure sum only with mvu-key, mvu-members and mvu-ledger in its node "
    "config. See docs/secure-sum.md."
)
_PINNED = (
    "This node joins a secure sum among its {members} listed keys. Its epsilon holds if at most "
    "{colluders} of them side with the server. Otherwise only its larger local epsilon does."
)
_RELAYED = (
    "This node has no mvu-members, so it takes the members' keys from the server. Its epsilon then "
    "trusts the server to follow the protocol, which suits only a simulation."
)


@dataclass(frozen=True)
class Membership:
    """A node's secret key, and the public keys with which it may share a secure sum."""

    key: X25519PrivateKey
    listed: set[bytes] | None
    """The keys that the operator has pinned. None takes any that the server relays."""

    @classmethod
    def load(cls, context: Context, limits: NodeLimits, plan: Plan) -> "Membership":
        """Return the node's keys, or refuse a secure sum that its operator has not agreed to."""
        colluders = plan.secure_sum.colluders
        if colluders < limits.colluders:
            raise Refusal(f"this node requires mvu-colluders={limits.colluders} or more.")
        if not (limits.budget or limits.key or limits.members):
            say_once_a_run(context, "secure sum", _RELAYED)
            return cls(_key_for_this_run(context), listed=None)

        # A key outlasts a restart, and so must the memory of what it has answered.
        if not (limits.key and limits.members and limits.ledger):
            raise Refusal(_NOT_SET_UP)
        try:
            key = keys.read_key(limits.key)
            listed = keys.read_members(limits.members)
        except keys.KeyFileError as error:
            logger.error("flwr-mvu: %s", error)
            raise Refusal("this node cannot read its keys. The cause is in its own log.") from None
        listed.add(keys.public_bytes(key))
        guarantee = _PINNED.format(members=len(listed), colluders=colluders)
        say_once_a_run(context, "secure sum", guarantee, warn=False)
        return cls(key, listed)

    @property
    def public(self) -> bytes:
        """The node's public key."""
        return keys.public_bytes(self.key)

    def accepted(self, request: Request) -> list[bytes]:
        """Return the public keys of the request's members, or refuse to report among them."""
        members = split_members(request.members)
        if self.public not in members:
            raise Refusal.of(RefusalCode.NOT_A_MEMBER)
        if self.listed is None:
            return members
        unlisted = set(members) - self.listed
        if unlisted:
            key = min(unlisted)
            text = f"this node's mvu-members does not list {keys.public_text(key)}."
            raise Refusal(text, RefusalCode.UNLISTED_MEMBER, key=key)
        return members

    def join(
        self, plan: Plan, request: Request, dimension: int, arrays: Arrays
    ) -> tuple[Plan, str]:
        """Return the plan of the round with its masks, and the context that they belong to.

        The node must make at most one payload for a context.
        """
        members = self.accepted(request)
        context = context_of(members, _to_agree_on(plan, request, dimension, arrays))
        masks = PairwiseMasks(self.key, members, context)
        mechanism = plan.secure_sum.among(len(members), request.word_bits, masks.add_to)
        return replace(plan, mechanism=mechanism), context.hex()


def _to_agree_on(plan: Plan, request: Request, dimension: int, arrays: Arrays) -> Iterator[bytes]:
    """Yield all that the members must have alike for their masks to cancel.

    Ledgers hold the contexts that follow from these very bytes.
    """
    agreed = (
        plan.share,
        plan.mechanism,
        plan.signature,
        dimension,
        request.word_bits,
        request.public_seed,
        request.question,
        sorted(set(request.excluded or ())),
    )
    yield repr(agreed).encode()
    for name, array in arrays.items():
        yield repr((name, array.shape, array.dtype.str)).encode()
        yield array.tobytes()


def _key_for_this_run(context: Context) -> X25519PrivateKey:
    """Return a key that lives in the run's state.

    The state then loses the key whenever it loses the contexts that were answered with it.
    """
    if _STATE_KEY not in context.state:
        secret = X25519PrivateKey.generate().private_bytes_raw()
        context.state[_STATE_KEY] = ConfigRecord({"secret": secret})
    stored: Any = context.state.config_records[_STATE_KEY]["secret"]
    return X25519PrivateKey.from_private_bytes(stored)
