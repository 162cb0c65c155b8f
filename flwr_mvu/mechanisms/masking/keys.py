"""A node's X25519 key for secure sums, and the file that lists its peers' public keys.

A key is written as one word: a prefix, and then in base32 its bytes and a checksum.
"""

import base64
import re
import zlib
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from flwr_mvu.files import PathLike, read_text, require_private, sync_file, sync_folder

KEY_BYTES = 32
_CHECKSUM_BYTES = 3
_PUBLIC_PREFIX = "mvu-public-1-"
_SECRET_PREFIX = "mvu-secret-1-"
_ANY_KEY = re.compile(r"mvu-(?:public|secret)-\d+-\w*", re.IGNORECASE)
_BLANKS = "\ufeff\x1a\t\xa0 "
"""Files that were joined or pasted into may also have byte-order marks and Ctrl-Z within them."""
_MAX_FILE_BYTES = 2**22
_OWNER_ONLY = 0o600


class KeyFileError(ValueError):
    """A key file or a members file cannot be used. The text has a path, and never a key."""


def public_bytes(key: X25519PrivateKey) -> bytes:
    """Return the public half of a secret key."""
    return key.public_key().public_bytes_raw()


def public_text(public: bytes) -> str:
    """Return a public key as one word, with a checksum against mistakes in copying."""
    return _to_word(public, _PUBLIC_PREFIX)


def write_new_key(path: PathLike) -> str:
    """Write a new secret key that only its owner can read, and return its public half as text.

    Raises
    ------
    FileExistsError
        If there is a file at `path`. It is never overwritten.
    ValueError
        If the disk cannot keep the file private.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(mode=_OWNER_ONLY, exist_ok=False)
    try:
        require_private(path)  # Before it holds the key: its disk may keep no modes.
    except ValueError:
        path.unlink()
        raise

    key = X25519PrivateKey.generate()
    public = public_text(public_bytes(key))
    with path.open("w") as file:
        file.write(f"# Keep this file secret. Its public key is:\n# {public}\n")
        file.write(_to_word(key.private_bytes_raw(), _SECRET_PREFIX) + "\n")
        sync_file(file)
    sync_folder(path.parent)
    return public


def is_usable(key: object) -> bool:
    """Return whether this is a public key with which another member can agree on a secret."""
    if not isinstance(key, bytes):
        return False
    try:
        X25519PrivateKey.generate().exchange(X25519PublicKey.from_public_bytes(key))
    except ValueError:
        return False
    return True


def read_key(path: PathLike) -> X25519PrivateKey:
    """Return the secret key in a file, which only its owner may be able to read."""
    keys = _read_keys(path, _SECRET_PREFIX)
    if len(keys) != 1:
        raise KeyFileError(f"{path} must hold one secret key. Make one with flwr-mvu keygen.")
    try:
        require_private(path)
    except ValueError as error:
        raise KeyFileError(str(error)) from None
    return X25519PrivateKey.from_private_bytes(keys[0])


def read_public(text: str) -> bytes:
    """Return the public key that `public_text` wrote."""
    key = _from_word(text, _PUBLIC_PREFIX)
    if key is None:
        raise KeyFileError(f"a whole public key starts with {_PUBLIC_PREFIX}")
    return key


def read_members(path: PathLike) -> set[bytes]:
    """Return the public keys in a file. A line has a key and maybe a name, or starts with #."""
    keys = _read_keys(path, _PUBLIC_PREFIX)
    if not keys:
        raise KeyFileError(f"{path} lists no public key. Add one line for each member.")
    return set(keys)


def _read_keys(path: PathLike, prefix: str) -> list[bytes]:
    """Return the key on each line of a file that is neither empty nor a comment."""
    try:
        text = read_text(Path(path).expanduser(), max_bytes=_MAX_FILE_BYTES)
    except (OSError, ValueError) as error:
        raise KeyFileError(f"Cannot read {path}: {error}") from error
    keys = []
    for number, line in enumerate(text.splitlines(), start=1):
        line = line.strip(_BLANKS)
        if not line or line.startswith("#"):
            continue
        words = [word.lower() for word in _ANY_KEY.findall(line)]
        key = _from_word(words[0], prefix) if len(words) == 1 else None
        if key is None:
            raise KeyFileError(f"Line {number} of {path} {_describe_fault(words, prefix)}")
        keys.append(key)
    return keys


def _describe_fault(words: list[str], prefix: str) -> str:
    """Return what is wrong with a line that has these key-like words, without showing them."""
    if prefix == _PUBLIC_PREFIX and any(word.startswith(_SECRET_PREFIX) for word in words):
        return (
            "holds a secret key. Its owner should make a new one, and share only the public half."
        )
    if len(words) == 1 and words[0].startswith(prefix):
        return "holds a key that is cut short or mistyped. Copy it again."
    return f"must hold one key that starts with {prefix}. Start a comment with #."


def _to_word(key: bytes, prefix: str) -> str:
    checksum = zlib.crc32(key).to_bytes(4)[:_CHECKSUM_BYTES]
    return prefix + base64.b32encode(key + checksum).decode().lower()


def _from_word(word: str, prefix: str) -> bytes | None:
    """Return the key for which `_to_word` gives exactly this word, or None if there is none."""
    try:
        key = base64.b32decode(word.removeprefix(prefix).upper())[:KEY_BYTES]
    except ValueError:
        return None
    if len(key) != KEY_BYTES or word != _to_word(key, prefix):
        return None
    return key
