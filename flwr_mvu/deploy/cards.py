"""The files that people pass to each other. None holds a secret. See docs/formats.md."""

import hashlib
import json
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from flwr_mvu.files import atomic_write, read_text
from flwr_mvu.mechanisms.masking.keys import read_public

VERSION = 1
_MAX_BYTES = 2**16


def site_name(name: str) -> str:
    if not re.fullmatch(r"[^\W_][\w.-]{0,39}", name):
        raise ValueError(
            f"{name!r} is no name for a site. Give --name, of up to 40 letters, digits and dashes."
        )
    return name


def host_name(host: str) -> str:
    if not re.fullmatch(r"[A-Za-z\d][A-Za-z\d.-]{0,252}", host):
        raise ValueError(
            f"{host!r} is no host. Give a name or an IPv4 address alone, as in study.example.org."
        )
    return host


def _certificate(text: str) -> str:
    text = "".join(f"{line.strip()}\n" for line in text.splitlines() if line.strip())
    x509.load_pem_x509_certificate(text.encode())
    return text


def node_key(text: str) -> ec.EllipticCurvePublicKey:
    key = serialization.load_ssh_public_key(text.encode())
    if not isinstance(key, ec.EllipticCurvePublicKey):
        raise ValueError("it is no ECDSA key")
    return key


def fingerprint(parts: Collection[bytes]) -> str:
    """Return 128 bits that people can read to each other."""
    digest = hashlib.sha256(b"".join(sorted(parts))).hexdigest()
    return " ".join(digest[start : start + 4] for start in range(0, 32, 4))


class Stored(BaseModel):
    """A TOML file with a version."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, alias_generator=lambda name: name.replace("_", "-")
    )
    what: ClassVar[str]
    version: int = VERSION

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            lines = read_text(path, max_bytes=_MAX_BYTES).rstrip("\x1a").splitlines()
            # A mail or a chat may have added fences and no-break spaces.
            text = "\n".join(line for line in lines if not line.startswith("```"))
            table = tomllib.loads(
                re.sub(r"(?m)^[^\"'\n]+", lambda bare: bare[0].replace("\xa0", " "), text)
            )
        except (OSError, ValueError) as error:
            raise ValueError(f"Cannot read {path} as {cls.what}: {error}") from None
        if isinstance(found := table.get("version"), int) and found > VERSION:
            raise ValueError(f"{path} has version {found}. Upgrade flwr-mvu.")
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            first = error.errors()[0]
            raise ValueError(
                f"{path} is not {cls.what}, or is damaged ({first['loc'][0]}: {first['msg']})."
            ) from None

    def write(self, path: Path) -> None:
        text = f"# This is {self.what}.\n{to_toml(self.model_dump(by_alias=True))}"
        with atomic_write(path) as file:
            file.write(text.encode())


def to_toml(table: Mapping[str, Any]) -> str:
    def line(key: str, value: object) -> str:
        key = key if re.fullmatch(r"[\w-]+", key, re.ASCII) else json.dumps(key, ensure_ascii=False)
        if str(value).startswith("-----BEGIN"):
            return f'{key} = """\n{value}"""\n'
        if isinstance(value, dict):
            return f"\n[{key}]\n{to_toml(value)}"
        return f"{key} = {json.dumps(value, ensure_ascii=False)}\n"

    return "".join(line(*pair) for pair in table.items())


class Invitation(Stored):
    what = "a federation's invitation"
    host: Annotated[str, AfterValidator(host_name)]
    port: int = Field(ge=1, le=65535)
    authority: Annotated[str, AfterValidator(_certificate)]

    @property
    def address(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def fingerprint(self) -> str:
        return fingerprint([self.authority.encode()])


class Card(Stored):
    what = "a site's card"
    name: Annotated[str, AfterValidator(site_name)]
    federation: str
    """The fingerprint of the invitation that it answers."""
    node_key: Annotated[str, AfterValidator(lambda text: node_key(text) and text)]
    sum_key: Annotated[str, AfterValidator(lambda text: read_public(text) and text)]
