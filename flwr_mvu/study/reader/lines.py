"""The lines of a text file, compressed or not, within the limits on size."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from flwr_mvu.files import unicode_encoding
from flwr_mvu.queries.text_cells import UNREADABLE

MAX_BYTES, MAX_LINE, MAX_PACKING = 2**32, 2**24, 200
_ANY_PACKING_UP_TO = 2**26
_BLOCK = 2**16
_PROGRESS_FROM_BYTES = 2**21
_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_STATELESS = re.compile(
    r"utf-(8|16|32).*|ascii|cp\d+|iso8859.*|mac-.*|koi8.*|tis-620|gb.*|big5.*|euc_.*|shift_jis.*"
)
"""Encodings without shifts, so that no byte of one line changes the letters of the next."""
_END_MARKS = "\x1a\0"
_DAMAGE = (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    # Its five unused bytes keep their numbers, so that ids that differ stay different.
    stray = error.object[error.start : error.end]
    return "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in stray), error.end


STRAY_BYTES = "flwr-mvu-1252"
"""A way to decode: a byte that the encoding does not know is Windows-1252."""
codecs.register_error(STRAY_BYTES, _as_windows_1252)


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged ({error}). Copy or pack it again.") from error


@contextmanager
def unpacked(path: Path, show_progress: bool = False) -> Iterator[IO[bytes]]:
    """Yield the file's bytes, or those of the one file that it holds."""
    with ExitStack() as stack, naming_damage(path):
        file: Any = stack.enter_context(path.open("rb"))
        start, size = file.peek(16), path.stat().st_size
        if show_progress and size > _PROGRESS_FROM_BYTES:
            from rich import console, progress

            errors = console.Console(stderr=True)
            bar = progress.wrap_file(file, size, description="Reading", console=errors)
            file = io.BufferedReader(stack.enter_context(bar))
        for magic, opener in _COMPRESSED.items():
            if re.match(magic, start):
                file = stack.enter_context(opener(file))
        if start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            names = [n for n in archive.namelist() if not re.search("^__MACOSX|/$", n)]
            if len(names) != 1:
                raise ValueError(f"{path} is an archive of {len(names)} files. Unpack the table.")
            file = stack.enter_context(archive.open(names[0]))
        yield file


def check_size(path: Path, size: int) -> None:
    """Refuse a file that unpacks to this many bytes, if they are too many."""
    if size > MAX_BYTES:
        raise ValueError(f"{path} holds over {MAX_BYTES >> 30} GB. Leave out some columns.")
    if size > max(_ANY_PACKING_UP_TO, MAX_PACKING * path.stat().st_size):
        raise ValueError(
            f"{path} unpacks to over {MAX_PACKING} times its size. If it is sound, save it as a "
            "plain CSV file."
        )


def encoding_of(start: bytes, named: str) -> str:
    """A byte-order mark comes before a named encoding."""
    found = unicode_encoding(start)
    has_mark = start.startswith(codecs.BOM_UTF8) or found in ("utf-16", "utf-32")
    return found if has_mark or not named else named


def is_stateless(encoding: str) -> bool:
    """Tell whether Python knows this encoding, and decodes each line of it on its own."""
    try:
        return bool(_STATELESS.fullmatch(codecs.lookup(encoding).name))
    except LookupError:
        return False


def text_blocks(
    path: Path, encoding: str, size: int = 0, show_progress: bool = False
) -> Iterator[str]:
    """Yield whole lines, about `size` characters at a time. Each ends in a line feed.

    A line that is too long becomes `UNREADABLE`. With a size of 1, no line is read ahead.
    """
    with unpacked(path, show_progress) as file:
        encoding = encoding_of(file.peek(4), encoding)  # type: ignore[attr-defined]
        if not is_stateless(encoding):
            raise ValueError(
                f"{path} cannot be read as {encoding!r}. Set encoding to a form of Unicode or to "
                'a code page, such as "utf-8" or "cp1251".'
            )
        text = io.TextIOWrapper(file, encoding, STRAY_BYTES)
        try:
            while block := text.read(size or _BLOCK):
                whole, newline, begun = block.rpartition("\n")
                last = _finished_line(begun, text, file, path) if begun else ""
                check_size(path, file.tell())
                yield _without_marks(whole + newline + last)
        except UnicodeError as error:
            raise ValueError(f"{path} cannot be read ({error}). Set encoding.") from None


def _finished_line(begun: str, text: IO[str], file: IO[bytes], path: Path) -> str:
    """Read to the end of a line. Its own length decides if it is kept, wherever a block ends."""
    line = begun + text.readline(MAX_LINE + 1 - len(begun))
    if line.endswith("\n"):
        return line
    if len(line) <= MAX_LINE:
        return line + "\n"
    while line and not line.endswith("\n"):
        line = text.readline(MAX_LINE)
        check_size(path, file.tell())
    return UNREADABLE + "\n"


def _without_marks(block: str) -> str:
    """Drop byte-order marks and marks for a file's end, which joined files each bring."""
    block = block.replace("\ufeff", "")
    if any(mark in block for mark in _END_MARKS):
        return "\n".join(line.rstrip(_END_MARKS) for line in block.split("\n"))
    return block


def is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.match(b"|".join([b"PK\x03\x04", *_COMPRESSED]), file.read(16)))


def count_lines(path: Path, encoding: str, most: int) -> int:
    """Return the number of lines, or one over `most` as soon as that is certain."""
    count = 0
    for text in text_blocks(path, encoding):
        if (count := count + text.count("\n")) > most:
            break
    return count
