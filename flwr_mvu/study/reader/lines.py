"""The lines of a text file, compressed or not, within the limits on size.

This is the first step from a CSV file to its rows. No byte of one line changes another line.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from flwr_mvu.files import BYTE_ORDER_MARK, END_OF_FILE_MARKS
from flwr_mvu.progress import track_reading
from flwr_mvu.queries.text_cells import UNREADABLE

MAX_BYTES = 2**32
MAX_LINE = 2**24
"""In characters."""
MAX_COMPRESSION = 200
"""How many times its size a large file may unpack to."""
ZIP_SIGNATURE = b"PK\x03\x04"
STRAY_BYTES = "flwr-mvu-1252"
"""The error handler under which a byte that an encoding does not know is Windows-1252."""

_ANY_COMPRESSION_UP_TO_BYTES = 2**26
_PROGRESS_FROM_BYTES = 2**21
_BLOCK = 2**16
_SIGNATURE_BYTES = 16
_STATELESS = re.compile(
    r"utf-(8|16|32).*|ascii|cp\d+|iso8859.*|mac-.*|koi8.*|tis-620|gb.*|big5.*|euc_.*|shift_jis.*"
)
"""Encodings without shifts, so that no byte of one line changes the letters of the next."""
_DAMAGE = (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Decode stray bytes without loss, so that one costs no row and distinct ids stay distinct."""
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    # The five bytes that Windows-1252 leaves unused keep their numbers.
    letters = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in stray]
    return "".join(letters), error.end


codecs.register_error(STRAY_BYTES, _as_windows_1252)


def _open_only_member(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
    if len(names) != 1:
        raise ValueError(f"{file.name} is an archive of {len(names)} files. Unpack the table.")
    return archive.open(names[0])


_OPENERS_BY_SIGNATURE: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    ZIP_SIGNATURE: _open_only_member,
}


def _opener_of(path: Path) -> Callable[[IO[bytes]], Any] | None:
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    for signature, opener in _OPENERS_BY_SIGNATURE.items():
        if re.match(signature, start):
            return opener
    return None


def is_compressed(path: Path) -> bool:
    """Return whether a file's first bytes are those of gzip, bzip2, xz or zip."""
    return _opener_of(path) is not None


@contextmanager
def unpacked(path: Path, *, show_progress: bool = False) -> Iterator[IO[bytes]]:
    """Yield the file's bytes, or those of the one file that it holds."""
    with ExitStack() as stack, naming_damage(path):
        file: Any = stack.enter_context(path.open("rb"))
        size = path.stat().st_size
        if show_progress and size > _PROGRESS_FROM_BYTES:
            file = stack.enter_context(track_reading(file, size))
        opener = _opener_of(path)
        if opener is not None:
            file = stack.enter_context(opener(file))
        yield file


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Turn a failure to unpack the file into a ValueError that names it."""
    try:
        yield
    except PermissionError:
        raise
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged ({error}). Copy or pack it again.") from error


def check_size(path: Path, size: int) -> None:
    """Refuse a file that unpacks to `size` bytes, if they are too many."""
    if size > MAX_BYTES:
        raise ValueError(f"{path} holds over {MAX_BYTES // 2**30} GB. Leave out some columns.")
    if size > max(_ANY_COMPRESSION_UP_TO_BYTES, MAX_COMPRESSION * path.stat().st_size):
        raise ValueError(
            f"{path} unpacks to over {MAX_COMPRESSION} times its size. If it is sound, save it as "
            "a plain CSV file."
        )


def is_stateless(encoding: str) -> bool:
    """Return whether Python knows this encoding, and decodes each line of it on its own."""
    try:
        return bool(_STATELESS.fullmatch(codecs.lookup(encoding).name))
    except LookupError:
        return False


def text_blocks(
    path: Path, encoding: str, *, line_by_line: bool = False, show_progress: bool = False
) -> Iterator[str]:
    """Yield the file's text in blocks of whole lines, each of which ends in a line feed.

    A line that is too long becomes `UNREADABLE`. With `line_by_line`, a block is one line, so that
    a caller who stops at the header has taken no row.
    """
    if not is_stateless(encoding):
        raise ValueError(
            f"{path} cannot be read as {encoding!r}. Set encoding to a form of Unicode or to "
            'a code page, such as "utf-8" or "cp1251".'
        )
    characters = 1 if line_by_line else _BLOCK
    with unpacked(path, show_progress=show_progress) as file:
        text = io.TextIOWrapper(file, encoding, STRAY_BYTES)
        try:
            for block in iter(lambda: text.read(characters), ""):
                whole_lines, newline, begun_line = block.rpartition("\n")
                last_line = _finished_line(begun_line, text, file, path) if begun_line else ""
                check_size(path, file.tell())
                yield _without_marks(whole_lines + newline + last_line)
        except UnicodeError as error:
            raise ValueError(f"{path} cannot be read ({error}). Set encoding.") from None


def _finished_line(begun_line: str, text: IO[str], file: IO[bytes], path: Path) -> str:
    """Read to the end of a line. Its own length decides if it is kept, wherever a block ends."""
    line = begun_line + text.readline(MAX_LINE + 1 - len(begun_line))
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
    block = block.replace(BYTE_ORDER_MARK, "")
    if any(mark in block for mark in END_OF_FILE_MARKS):
        return "\n".join(line.rstrip(END_OF_FILE_MARKS) for line in block.split("\n"))
    return block


def skip_lines(blocks: Iterator[str], count: int) -> Iterator[str]:
    """Yield blocks of text without their first `count` lines."""
    for block in blocks:
        if count:
            *skipped, block = block.split("\n", count)
            count -= len(skipped)
        if block:
            yield block


def count_lines(path: Path, encoding: str, limit: int) -> int:
    """Return the number of lines, or a number over `limit` as soon as that is certain."""
    count = 0
    for block in text_blocks(path, encoding):
        count += block.count("\n")
        if count > limit:
            break
    return count
