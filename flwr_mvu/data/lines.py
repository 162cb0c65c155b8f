"""Streaming the lines of a text file, compressed or not, in the encodings that people use."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from flwr_mvu.files import unicode_encoding

MAX_LINE = 2**20
NOT_A_LINE = "\0 too long\n"
"""Stands for a line of `MAX_LINE` characters or more."""
_CONTROLS = re.compile("[\x01-\x08\x0e-\x1f]")
_PROGRESS_FROM_BYTES = 2**21
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive. Save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"PAR1": "a Parquet file. Export it as CSV",
    b"SQLite format": "a database. Export the table as CSV",
    b"%PDF": "a PDF. Export the table as CSV",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    # Its five unused bytes keep their numbers, so that ids that differ stay different.
    stray = error.object[error.start : error.end]
    return "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in stray), error.end


codecs.register_error("flwr-mvu-1252", _as_windows_1252)


@contextmanager
def open_lines(
    path: Path, code_page: str | None = None, show_progress: bool = False
) -> Iterator[Iterator[str]]:
    """Yield the lines. Without a `code_page`, bytes that are not Unicode are Windows-1252."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Give the path of a CSV file.")
    with ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        start, size = file.peek(16), path.stat().st_size
        if show_progress and size > _PROGRESS_FROM_BYTES:
            from rich import console, progress

            bar = progress.wrap_file(
                file, size, description="Reading", console=console.Console(stderr=True)
            )
            file = stack.enter_context(bar)
        try:
            for magic, opener in _COMPRESSED.items():
                if start.startswith(magic):
                    file = stack.enter_context(opener(file))
                    start = file.peek(16)
                    break
            for magic, kind in _NOT_TEXT.items():
                if start.startswith(magic):
                    raise ValueError(f"{path} is {kind}.")
            text = io.TextIOWrapper(file, code_page or unicode_encoding(start), "flwr-mvu-1252")
            yield _lines(text)
        except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
            raise ValueError(f"{path} is damaged ({error}). Copy or pack it again.") from error


def looks_binary(path: Path) -> bool:
    with open_lines(path) as lines:
        start = next(lines, "")
        start += "" if start is NOT_A_LINE else next(lines, "") + next(lines, "")
    return NOT_A_LINE in start or len(_CONTROLS.findall(start, 0, 256)) > 8


def _lines(text: io.TextIOBase) -> Iterator[str]:
    while line := text.readline(MAX_LINE):
        if len(line) < MAX_LINE:
            yield line.replace("\ufeff", "").rstrip("\x1a\0")
            continue
        yield NOT_A_LINE
        while line and not line.endswith("\n"):
            line = text.readline(MAX_LINE)
