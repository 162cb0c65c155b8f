"""A federation's own certificate authority, and the server certificates that it signs.

Sites trust only this authority, which comes with the invitation, so no public one is needed.
"""

import datetime
import ipaddress
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from flwr_mvu.files import atomic_write

AUTHORITY_DAYS = 20 * 365
SERVER_DAYS = 365
_ALLOWANCE_FOR_SLOW_CLOCKS = datetime.timedelta(days=1)
_AUTHORITY_NAME = x509.Name.from_rfc4514_string("CN=flwr-mvu federation")
_SERVER_NAME = x509.Name.from_rfc4514_string("CN=SuperLink")


def write_authority(path: Path) -> str:
    """Write a new authority's key and certificate to one file, and return the certificate."""
    key = ec.generate_private_key(ec.SECP256R1())
    draft = _draft(key, signer=key, days=AUTHORITY_DAYS, is_authority=True)
    certificate = draft.sign(key, hashes.SHA256())
    _write(path, key, certificate)
    return certificate.public_bytes(serialization.Encoding.PEM).decode()


def write_server(path: Path, authority: Path, host: str, days: float = SERVER_DAYS) -> None:
    """Write a new key and its certificate for `host` to one file, signed by the `authority`."""
    signer: Any = serialization.load_pem_private_key(authority.read_bytes(), password=None)
    key = ec.generate_private_key(ec.SECP256R1())
    draft = _draft(key, signer=signer, days=days, is_authority=False)
    draft = draft.add_extension(x509.SubjectAlternativeName([_name_of(host)]), critical=False)
    _write(path, key, draft.sign(signer, hashes.SHA256()))


def expiry(path: Path) -> datetime.datetime:
    """Return when the certificate in a file runs out."""
    return x509.load_pem_x509_certificate(path.read_bytes()).not_valid_after_utc


def _write(path: Path, key: ec.EllipticCurvePrivateKey, certificate: x509.Certificate) -> None:
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    with atomic_write(path, private=True) as file:
        file.write(certificate.public_bytes(pem))
        file.write(secret)


def _draft(
    key: ec.EllipticCurvePrivateKey,
    *,
    signer: ec.EllipticCurvePrivateKey,
    days: float,
    is_authority: bool,
) -> x509.CertificateBuilder:
    """Return an unsigned certificate with the extensions that a strict verifier asks for."""
    now = datetime.datetime.now(datetime.UTC)
    draft = x509.CertificateBuilder(
        issuer_name=_AUTHORITY_NAME,
        subject_name=_AUTHORITY_NAME if is_authority else _SERVER_NAME,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - _ALLOWANCE_FOR_SLOW_CLOCKS,
        not_valid_after=now + datetime.timedelta(days=days),
    )
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    own_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
    signers_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
    return (
        draft.add_extension(x509.BasicConstraints(ca=is_authority, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(own_id, critical=False)
        .add_extension(signers_id, critical=False)
    )


def _name_of(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
