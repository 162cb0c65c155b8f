"""The coordinator's invitation and a site's card, by which the two come to know each other.

People pass these files on by hand, and neither holds a secret. See docs/formats.md.
"""

import hashlib
import re
import textwrap
import unicodedata
from collections.abc import Collection
from typing import Annotated

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pydantic import AfterValidator, Field

from flwr_mvu.deploy.toml_file import TomlFile
from flwr_mvu.mechanisms.masking.keys import read_public

HIGHEST_PORT = 65535
_SITE_NAME = re.compile(r"[^\W_][\w.-]{0,39}")
_HOST = re.compile(r"[A-Za-z\d][A-Za-z\d.-]{0,252}")
_FINGERPRINT_DIGITS = 32
_DIGITS_IN_A_GROUP = 4


def checked_site_name(name: str) -> str:
    """Return `name` if it can serve as a file's name on every system."""
    name = unicodedata.normalize("NFC", name)  # macOS may store an accent apart from its letter.
    if not _SITE_NAME.fullmatch(name):
        raise ValueError(
            f"{name!r} is no name for a site. Give --name, of up to 40 letters, digits and dashes, "
            "without spaces."
        )
    return name


def checked_host(host: str) -> str:
    """Return `host` if it is a name or an IPv4 address, without a scheme or a port."""
    if not _HOST.fullmatch(host):
        raise ValueError(
            f"{host!r} is no host. Give a name or an IPv4 address alone, as in study.example.org."
        )
    return host


def load_node_key(text: str) -> ec.EllipticCurvePublicKey:
    """Return the public key in a line of OpenSSH's format."""
    try:
        key = serialization.load_ssh_public_key(text.encode())
    except (ValueError, UnsupportedAlgorithm, NotImplementedError):
        raise ValueError("it is no whole key in OpenSSH's format") from None
    if not isinstance(key, ec.EllipticCurvePublicKey):
        raise ValueError("it is no ECDSA key")
    return key


def fingerprint(parts: Collection[bytes]) -> str:
    """Return 128 bits of a hash of the parts, in any order, for people to read to each other."""
    digest = hashlib.sha256(b"".join(sorted(parts))).hexdigest()
    return " ".join(textwrap.wrap(digest[:_FINGERPRINT_DIGITS], _DIGITS_IN_A_GROUP))


def _normalised_certificate(text: str) -> str:
    """Return a certificate without the spaces that a mail adds, so that its fingerprint holds."""
    lines = [line.strip() for line in text.splitlines()]
    normalised = "".join(f"{line}\n" for line in lines if line)
    try:
        x509.load_pem_x509_certificate(normalised.encode())
    except (ValueError, x509.InvalidVersion):
        raise ValueError("it is no whole certificate") from None
    return normalised


def _checked_node_key(text: str) -> str:
    load_node_key(text)
    return text


def _checked_sum_key(text: str) -> str:
    read_public(text)
    return text


class Invitation(TomlFile):
    """Where a federation listens, and the certificate by which a node recognises it."""

    description = "a federation's invitation"
    host: Annotated[str, AfterValidator(checked_host)]
    port: int = Field(ge=1, le=HIGHEST_PORT)
    authority: Annotated[str, AfterValidator(_normalised_certificate)]

    @property
    def address(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def fingerprint(self) -> str:
        """The fingerprint of the authority's certificate. It names the federation."""
        return fingerprint([self.authority.encode()])


class Card(TomlFile):
    """A site's name and public keys, with which it answers an invitation."""

    description = "a site's card"
    name: Annotated[str, AfterValidator(checked_site_name)]
    federation: str
    """The fingerprint of the invitation that it answers."""
    node_key: Annotated[str, AfterValidator(_checked_node_key)]
    """The key by which the SuperLink authenticates the node."""
    sum_key: Annotated[str, AfterValidator(_checked_sum_key)]
    """The key with which other sites agree on the masks of a secure sum."""
