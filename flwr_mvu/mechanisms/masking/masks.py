"""One round's members, and the pairwise masks that cancel in their sum."""

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from flwr_mvu.mechanisms.masking.keys import KEY_BYTES, public_bytes
from flwr_mvu.mechanisms.steps.randomness import KeyStream
from flwr_mvu.mechanisms.summed import MAX_MEMBERS

_PROTOCOL = b"flwr-mvu secure sum 1"


def split_members(joined: object) -> list[bytes]:
    """Return the sorted public keys that a message lists."""
    if not isinstance(joined, bytes) or len(joined) % KEY_BYTES:
        raise ValueError("the list of members is damaged.")
    if len(joined) > MAX_MEMBERS * KEY_BYTES:
        raise ValueError(f"a secure sum has at most {MAX_MEMBERS:,} members.")
    members = sorted(
        joined[start : start + KEY_BYTES] for start in range(0, len(joined), KEY_BYTES)
    )
    if len(set(members)) < len(members):
        raise ValueError("a member is listed twice.")
    return members


def context_of(members: Sequence[bytes], agreed: Iterable[bytes]) -> bytes:
    """Hash all that the members must agree on. Where two differ, their masks do not cancel."""
    digest = hashlib.sha256()
    for part in (_PROTOCOL, b"".join(members), *agreed):
        digest.update(len(part).to_bytes(8))
        digest.update(part)
    return digest.digest()


class PairwiseMasks:
    """A stream for each other member. Of a pair, the lesser key adds it and the other subtracts."""

    def __init__(self, key: X25519PrivateKey, members: Sequence[bytes], context: bytes) -> None:
        own, self._streams = public_bytes(key), []
        for other in (member for member in members if member != own):
            try:
                secret = key.exchange(X25519PublicKey.from_public_bytes(other))
            except ValueError:
                raise ValueError("a member's key is not a usable X25519 key.") from None
            pair = b"".join(sorted((own, other)))
            seed = HKDF(SHA256(), KEY_BYTES, salt=context, info=_PROTOCOL + pair).derive(secret)
            self._streams.append((np.add if own < other else np.subtract, KeyStream(seed)))

    def add_to(self, words: np.ndarray) -> None:
        """Mask unsigned words in place, with the streams' next bytes."""
        for operation, stream in self._streams:
            operation(words, stream.integers(len(words), words.dtype), out=words)
