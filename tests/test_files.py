"""Text as people save it."""

import pytest

from flwr_mvu.files import read_text

TEXTS = [
    "plain",
    "é",
    "Größe",
    "°C",
    "5 µg, ±2, ½, 7 €",
    "décédé à côté",
    "São João",
    "a\x01\x02b",
    "",
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_short_text_comes_back_from_each_usual_encoding(encoding, tmp_path):
    path = tmp_path / "a.txt"
    for text in TEXTS:
        for ending in ("", "\x1a"):
            path.write_bytes((text + ending).encode(encoding))
            assert read_text(path, max_bytes=100) == text


@pytest.mark.parametrize("content", ["name = 1".encode("utf-16-le"), b"\x81\x8d", b"a\0\0b"])
def test_any_other_file_is_refused_with_its_cure(content, tmp_path):
    path = tmp_path / "a.txt"
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"a\.txt.*Save it as UTF-8"):
        read_text(path, max_bytes=100)
