"""One round's members, its context, and the pairwise masks that cancel in the members' sum.

These are steps 2, 3 and 5 of "Secure sums" in docs/proofs.md.
"""

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from flwr_mvu.mechanisms.masking.keys import KEY_BYTES, public_bytes
from flwr_mvu.mechanisms.secure_sum import MAX_MEMBERS
from flwr_mvu.mechanisms.steps.randomness import KeyStream

_PROTOCOL = b"flwr-mvu secure sum 1"
_LENGTH_BYTES = 8


def split_members(joined: object) -> list[bytes]:
    """Return the sorted public keys that a message lists. Raise ValueError unless all differ."""
    if not isinstance(joined, bytes) or len(joined) % KEY_BYTES != 0:
        raise ValueError("the list of members is damaged.")
    if len(joined) > MAX_MEMBERS * KEY_BYTES:
        raise ValueError(f"a secure sum has at most {MAX_MEMBERS:,} members.")
    members = [joined[start : start + KEY_BYTES] for start in range(0, len(joined), KEY_BYTES)]
    if len(set(members)) < len(members):
        raise ValueError("a member is listed twice.")
    return sorted(members)


def context_of(members: Sequence[bytes], agreed: Iterable[bytes]) -> bytes:
    """Return the hash of all that the members must agree on.

    Where two members' contexts differ, their masks do not cancel, and the server learns nothing.
    """
    digest = hashlib.sha256()
    for part in (_PROTOCOL, b"".join(members), *agreed):
        digest.update(len(part).to_bytes(_LENGTH_BYTES))  # So that parts cannot run together.
        digest.update(part)
    return digest.digest()


class PairwiseMasks:
    """One member's masks for one context: a key stream that it shares with each other member.

    Of a pair, the member with the lesser public key adds the stream, and the other subtracts it. A
    context must never mask two different payloads, as the server would learn their difference.

    Parameters
    ----------
    key : X25519PrivateKey
        The member's own secret key.
    members : sequence of bytes
        The public keys of the round.
    context : bytes
        From `context_of`.
    """

    def __init__(self, key: X25519PrivateKey, members: Sequence[bytes], context: bytes) -> None:
        own = public_bytes(key)
        self._added = [_shared_stream(key, other, context) for other in members if own < other]
        self._subtracted = [_shared_stream(key, other, context) for other in members if other < own]

    def add_to(self, words: np.ndarray) -> None:
        """Mask unsigned words in place, with the streams' next bytes."""
        for stream in self._added:
            words += stream.integers(len(words), words.dtype)
        for stream in self._subtracted:
            words -= stream.integers(len(words), words.dtype)


def _shared_stream(key: X25519PrivateKey, other: bytes, context: bytes) -> KeyStream:
    try:
        secret = key.exchange(X25519PublicKey.from_public_bytes(other))
    except ValueError:
        raise ValueError("a member's key is not a usable X25519 key.") from None
    pair = b"".join(sorted([public_bytes(key), other]))
    derivation = HKDF(SHA256(), length=KEY_BYTES, salt=context, info=_PROTOCOL + pair)
    return KeyStream(derivation.derive(secret))
