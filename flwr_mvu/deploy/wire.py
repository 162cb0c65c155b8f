"""What `flwr-mvu node` and the gateway say to each other. docs/network.md has the protocol.

Flower's own protocol signs every call, makes one for each part of a message, and starts over when
the line breaks. Here a node signs on once, and a message is one stream of parts that can be taken
up at any byte.
"""

from collections.abc import Iterable

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

PREFIX = "/line/1/"
"""The start of each path, with the protocol's version."""
CHALLENGE = "challenge"
SIGN_ON = "sign-on"
SIGN_OFF = "sign-off"
POLL = "poll"
BEAT = "beat"
APP = "app"
REQUEST = "request"
REPLY = "reply"

TOKEN_HEADER = "token"
"""The secret by which the gateway knows a process that has signed on."""
TIME_HEADER = "time"
"""The server's clock."""
PARTS_HEADER = "parts"
"""How many parts a download has in all."""
RECEIVED_HEADER = "received"
"""How many bytes of a reply the gateway has."""
ENDED_HEADER = "ended"
"""Those of the runs that a poll has named which are over."""
COPY_HEADER = "copy"
"""It is there if the gateway has refused a copy of this node."""

LONGEST_HOLD_SECONDS = 25
"""For so long the gateway may hold a call that has no news. Many proxies give up at 30 s."""
MAX_MESSAGE_BYTES = 2 * 10**9
"""Each of its parts must fit into a protocol buffer, which ends at 2 GiB."""
MAX_PARTS = 10**6
_LENGTH_BYTES = 4
_SHORT_ID_DIGITS = 16
_SIGNATURE = ec.ECDSA(hashes.SHA256())


def short(object_id: str) -> str:
    """Return enough of a message's id to tell it from the site's other messages."""
    return object_id[:_SHORT_ID_DIGITS]


def framed(part: bytes) -> bytes:
    """Return a part behind its length."""
    return len(part).to_bytes(_LENGTH_BYTES) + part


def framed_size(parts: Iterable[bytes]) -> int:
    """Return how many bytes these parts take on the line."""
    return sum(_LENGTH_BYTES + len(part) for part in parts)


class Arrival:
    """The parts of a message that is on its way, as far as they have come."""

    def __init__(self) -> None:
        self.parts: list[bytes] = []
        self.unfinished = bytearray()
        """The start of the next part, with its length."""
        self.size = 0

    def add(self, data: bytes) -> None:
        """Take the next bytes. Raise `ValueError` once a length shows the message too large."""
        self.unfinished += data
        self.size += len(data)
        while len(self.unfinished) >= _LENGTH_BYTES:
            end = _LENGTH_BYTES + int.from_bytes(self.unfinished[:_LENGTH_BYTES])
            size_at_end = self.size - len(self.unfinished) + end
            if size_at_end > MAX_MESSAGE_BYTES or len(self.parts) >= MAX_PARTS:
                raise ValueError(
                    f"a message has at most {MAX_MESSAGE_BYTES:,} bytes in {MAX_PARTS:,} parts"
                )
            if len(self.unfinished) < end:
                return
            self.parts.append(bytes(memoryview(self.unfinished)[_LENGTH_BYTES:end]))
            del self.unfinished[:end]


def sign_on_text(challenge: str, token: str) -> bytes:
    """Return what a node signs. Its start keeps a server from having anything else signed."""
    return f"flwr-mvu sign-on {token} {challenge}".encode()


def signature_of(text: bytes, key: ec.EllipticCurvePrivateKey) -> bytes:
    """Sign a text."""
    return key.sign(text, _SIGNATURE)


def is_signed(text: bytes, signature: bytes, key: ec.EllipticCurvePublicKey) -> bool:
    """Return whether this key has signed the text, here or in Flower's way."""
    try:
        key.verify(signature, text, _SIGNATURE)
    except InvalidSignature:
        return False
    return True
