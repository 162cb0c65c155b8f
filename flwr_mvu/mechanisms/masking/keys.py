"""A node's X25519 key, and the file that lists its peers' public keys."""

import base64
import re
import zlib
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from flwr_mvu.files import PathLike, read_text, require_private, sync_file, sync_folder

KEY_BYTES = 32
_PUBLIC, _SECRET = "mvu-public-1-", "mvu-secret-1-"
_KEY = re.compile(r"mvu-(?:public|secret)-\d+-\w*", re.IGNORECASE)
_MAX_FILE_BYTES = 2**22


class KeyFileError(ValueError):
    """A key file or a members file cannot be used. The text has a path, and never a key."""


def public_bytes(key: X25519PrivateKey) -> bytes:
    return key.public_key().public_bytes_raw()


def public_text(public: bytes) -> str:
    """Return a public key as one word, with a checksum against mistakes in copying."""
    return _PUBLIC + _encoded(public)


def write_new_key(path: PathLike) -> str:
    """Write a key that only its owner can read, and return its public half. Never overwrite."""
    key, file = X25519PrivateKey.generate(), Path(path)
    public = public_text(public_bytes(key))
    file.parent.mkdir(parents=True, exist_ok=True)
    file.touch(0o600, exist_ok=False)
    try:
        require_private(file)  # Before it holds the key: its disk may keep no modes.
    except ValueError:
        file.unlink()
        raise
    with file.open("w") as out:
        out.write(f"# Keep this file secret. Its public key is:\n# {public}\n")
        out.write(f"{_SECRET}{_encoded(key.private_bytes_raw())}\n")
        sync_file(out)
    sync_folder(file.parent)
    return public


def read_key(path: PathLike) -> X25519PrivateKey:
    """Return the secret key in a file, which only its owner may be able to read."""
    keys = _keys_in(path, _SECRET)
    if len(keys) != 1:
        raise KeyFileError(f"{path} must hold one secret key. Make one with flwr-mvu keygen.")
    try:
        require_private(path)
    except ValueError as error:
        raise KeyFileError(str(error)) from None
    return X25519PrivateKey.from_private_bytes(keys[0])


def read_public(text: str) -> bytes:
    if (key := _decoded(text, _PUBLIC)) is None:
        raise KeyFileError(f"a whole public key starts with {_PUBLIC}")
    return key


def read_members(path: PathLike) -> set[bytes]:
    """Return the public keys in a file. A line has a key and maybe a name, or starts with #."""
    if not (keys := _keys_in(path, _PUBLIC)):
        raise KeyFileError(f"{path} lists no public key. Add one line for each member.")
    return set(keys)


def _keys_in(path: PathLike, prefix: str) -> list[bytes]:
    try:
        text = read_text(Path(path).expanduser(), max_bytes=_MAX_FILE_BYTES)
    except (OSError, ValueError) as error:
        raise KeyFileError(f"Cannot read {path}: {error}") from error
    keys = []
    for number, line in enumerate(text.splitlines(), start=1):
        line = line.strip("\ufeff\x1a\t\xa0 ")
        if line and not line.startswith("#"):
            words = [word.lower() for word in _KEY.findall(line)]
            key = _decoded(words[0], prefix) if len(words) == 1 else None
            if key is None:
                raise KeyFileError(f"Line {number} of {path} {_fault(words, prefix)}")
            keys.append(key)
    return keys


def _fault(words: list[str], prefix: str) -> str:
    if prefix == _PUBLIC and any(word.startswith(_SECRET) for word in words):
        return (
            "holds a secret key. Its owner should make a new one, and share only the public half."
        )
    if len(words) == 1 and words[0].startswith(prefix):
        return "holds a key that is cut short or mistyped. Copy it again."
    return f"must hold one key that starts with {prefix}. Start a comment with #."


def _encoded(key: bytes) -> str:
    return base64.b32encode(key + zlib.crc32(key).to_bytes(4)[:3]).decode().lower()


def _decoded(word: str, prefix: str) -> bytes | None:
    try:
        key = base64.b32decode(word.removeprefix(prefix).upper())[:KEY_BYTES]
    except ValueError:
        return None
    return key if len(key) == KEY_BYTES and word == prefix + _encoded(key) else None
