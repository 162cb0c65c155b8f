"""A federation's own certificate authority."""

import datetime
import ipaddress
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from flwr_mvu.files import atomic_write

AUTHORITY_DAYS, SERVER_DAYS = 20 * 365, 365
_AUTHORITY = x509.Name.from_rfc4514_string("CN=flwr-mvu federation")
_USES = (
    *("digital_signature", "content_commitment", "key_encipherment", "data_encipherment"),
    *("key_agreement", "key_cert_sign", "crl_sign", "encipher_only", "decipher_only"),
)


def write_authority(path: Path) -> str:
    """Write the authority's key and certificate to one file, and return the certificate."""
    key = ec.generate_private_key(ec.SECP256R1())
    return _write(path, key, _certificate(key, key, None, AUTHORITY_DAYS))


def write_server(path: Path, authority: Path, host: str, days: float = SERVER_DAYS) -> None:
    """Write a new key and its certificate for `host` to one file."""
    signer: Any = serialization.load_pem_private_key(authority.read_bytes(), None)
    key = ec.generate_private_key(ec.SECP256R1())
    _write(path, key, _certificate(key, signer, host, days))


def expiry(path: Path) -> datetime.datetime:
    return x509.load_pem_x509_certificate(path.read_bytes()).not_valid_after_utc


def _write(path: Path, key: ec.EllipticCurvePrivateKey, certificate: x509.Certificate) -> str:
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    with atomic_write(path, private=True) as file:
        file.write(certificate.public_bytes(pem))
        file.write(key.private_bytes(pem, form, serialization.NoEncryption()))
    return certificate.public_bytes(pem).decode()


def _certificate(
    key: ec.EllipticCurvePrivateKey,
    signer: ec.EllipticCurvePrivateKey,
    host: str | None,
    days: float,
) -> x509.Certificate:
    """Without a `host` it is the authority's own."""
    now, uses = datetime.datetime.now(datetime.UTC), dict.fromkeys(_USES, False)
    builder = x509.CertificateBuilder(
        issuer_name=_AUTHORITY,
        subject_name=x509.Name.from_rfc4514_string("CN=SuperLink") if host else _AUTHORITY,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - datetime.timedelta(days=1),
        not_valid_after=now + datetime.timedelta(days=days),
    )
    extensions: list[tuple[x509.ExtensionType, bool]] = [
        (x509.BasicConstraints(ca=not host, path_length=None), True),
        (x509.KeyUsage(**uses | {"digital_signature": True, "key_cert_sign": not host}), True),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False),
    ]
    if host:
        extensions.append((x509.SubjectAlternativeName([_name_of(host)]), False))
    for extension, critical in extensions:
        builder = builder.add_extension(extension, critical)
    return builder.sign(signer, hashes.SHA256())


def _name_of(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
