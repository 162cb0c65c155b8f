"""One hostile row costs that row alone: it changes no other person, and no free refusal."""

import random

import openpyxl
import pandas as pd
import pyarrow
import pyreadstat
import pytest
from pyarrow import parquet

from flwr_mvu.study.reader import lines
from flwr_mvu.study.reader.reader import Mismatch, check_header
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.settings.columns import declared_column
from tests.study.reader.exports import read

AGE = declared_column("age", "0 to 110")
HEADINGS = ["id", "age", "kg", "seen", "note"]
LONGEST_LINE = 40_000
HOSTILE_CELLS = [
    '"a', '5"', '"', '""', '"x""', ' "', "1,250", "1.250", "1,5", "13/01/2020", "01/13/2020",
    "01/02/2020", "id", "age", "inf", "-0", "\ufeff", "\0", "\x1a", "\x1b$B", "\u2028", "\x0c", "#",
    '"' + ";" * 33_000 + '"', "x" * LONGEST_LINE, "",
]  # fmt: skip
STRAY_BYTES = {
    "utf-8": [b"\xff", b"\xe2\x80", b"\xf0"],
    "cp1252": [b"\x81"],
    "cp932": [b"\x81", b"\xfc"],
    "gb18030": [b"\x81", b"\x81\x30", b"\x81\x30\x81"],
    "utf-16-le": [b"\x00\xd8", b"\x00\xdc"],
}


def sound_line(rng, separator):
    numbers = ["31", "2.5", "1,250", "1.250", "7,5", "", "9\x1a"]
    cells = [f"p{rng.randrange(8)}", *rng.choices(numbers, k=2)]
    cells += [rng.choice(["01/02/2020", "2020-03-01"]), rng.choice(["ok", '5"', '"a', "a b"])]
    cells = [f'"{cell}"' if separator in cell else cell for cell in cells]
    return separator.join(cells[: rng.choice([5, 5, 5, 3])])


def hostile_line(rng, separator, encoding):
    """Return the bytes of a header in any order, or of a line of the person "new"."""
    if rng.random() < 0.2:
        return separator.join(rng.sample(HEADINGS, len(HEADINGS))).encode(encoding)
    text = separator.join(["new", *rng.choices(HOSTILE_CELLS, k=rng.choice([4, 4, 4, 1, 9]))])
    return text.encode(encoding, "ignore") + rng.choice([b"", *STRAY_BYTES[encoding]])


def outcome(path, columns, settings):
    """Return the free refusal, or else what is read of everybody but the person "new"."""
    try:
        check_header(FileSettings.from_config(path, settings), columns)
    except Mismatch as refusal:
        return refusal.public
    return [row for row in read(path, columns, **settings)[0] if row[0] != "new"]


@pytest.mark.parametrize("seed", range(4))
def test_a_line_changes_no_other_person_and_no_free_refusal(seed, tmp_path, monkeypatch):
    rng, path, kinds = random.Random(seed), tmp_path / "a.csv", set()
    monkeypatch.setattr(lines, "MAX_LINE", LONGEST_LINE)
    for _ in range(100):
        separator, encoding = rng.choice(",;\t"), rng.choice([*STRAY_BYTES])
        settings = {"person": "id", "format": "csv", "header": 1, "order": "seen"}
        settings |= {"separator": separator, "encoding": encoding}
        settings |= {"durations.days": "days from 2020-01-01 to seen"}
        settings |= {
            "multiline": rng.choice(["", False]),
            "repeated-header": rng.choice(["", "skip"]),
            "decimal": rng.choice([".", ",", "either"]),
            "dates": rng.choice(["day first", "either"]),
            "ids": rng.choice(["exact", "loose"]),
            "short-rows": rng.choice(["pad", "skip"]),
        }
        way = rng.choice(["", "first", "last", "mean"])
        names = rng.sample(["age", "kg", "days", "note", "absent"], 2)
        columns = [declared_column(name, "0 to 2000", "", way) for name in names]
        texts = [separator.join(HEADINGS), separator.join(["p9", "1", "2", "2020-01-05", "3"])]
        texts += [sound_line(rng, separator) for _ in range(12)]
        without = [text.encode(encoding) for text in texts]
        with_it = [*without]
        with_it.insert(rng.randint(1, len(without)), hostile_line(rng, separator, encoding))

        found = []
        for content in (without, with_it):
            monkeypatch.setattr(lines, "_BLOCK", rng.choice([30, 2**10]))
            end = rng.choice(["\n", "\r\n", "\r"]).encode(encoding)
            path.write_bytes(end.join(content) + rng.choice([end, b""]))
            found.append(outcome(path, columns, settings))
        assert found[0] == found[1]
        kinds.add(type(found[0]))
    assert kinds == {list, str}


def test_a_cell_full_of_separators_does_not_disturb_the_search_for_the_header(tmp_path):
    (path := tmp_path / "a.csv").write_text(f'id,age,note\n1,30,"{";" * 33_000}"\n2,40,ok\n')
    assert read(path, [AGE])[0] == [("1", 30), ("2", 40)]


@pytest.mark.parametrize("extra", [0, 1])
@pytest.mark.parametrize("block", [1, 7, 50])
def test_a_lines_own_length_decides_whether_it_is_kept(extra, block, tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "MAX_LINE", 100)
    monkeypatch.setattr(lines, "_BLOCK", block)
    (path := tmp_path / "a.csv").write_text(f"id,age\n{'1,30'.ljust(100 + extra)}\n2,40\n")
    rows, findings = read(path, [AGE])
    assert rows == [("1", 30), ("2", 40)][extra:]
    assert ["over 16 MB" in text and "in line 2" in text for text in findings.texts()] == [
        1
    ] * extra


@pytest.mark.parametrize("value", [1e10, -1e300])
def test_an_impossible_time_in_a_workbook_costs_its_row(value, tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "age"], [1, 30], [2, value], [3, 50, None, "beside the table"]):
        book.active.append(row)
    book.active["B3"].number_format = "[h]:mm:ss"
    book.save(path := tmp_path / "a.xlsx")
    rows, findings = read(path, [AGE])
    assert rows == [("1", 30), ("3", 50)]
    assert "cannot be read" in findings.texts()[0]
    assert "in line 3" in findings.texts()[0]


def test_a_workbook_is_refused_by_its_written_headings_and_never_by_a_cell(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["id", "age"])
    book.active["XFD1048576"] = "too far for the library to load the sheet"
    book.save(path := tmp_path / "a.xlsx")
    source = FileSettings.from_config(
        path, {"person": "id", "format": "excel", "sheet-headings": "id\tage"}
    )
    check_header(source, [AGE])
    with pytest.raises(Mismatch, match="no column 'kg'"):
        check_header(source, [declared_column("kg", "0 to 200")])


@pytest.mark.parametrize("writer", ["write_sav", "write_dta", "write_xport"])
def test_a_stray_byte_in_a_statistical_file_costs_its_cell(writer, tmp_path):
    frame = pd.DataFrame({"id": ["a1", "a2", "a3"], "ward": ["Früh", "QQQQ", "spät"]})
    getattr(pyreadstat, writer)(frame, path := tmp_path / "table")
    path.write_bytes(path.read_bytes().replace(b"QQQQ", b"Q\xff\x81Q"))
    rows, findings = read(path, [declared_column("ward", "Früh, spät")])
    assert (rows, len(findings)) == ([("a1", 0), ("a2", None), ("a3", 1)], 1)


def test_a_cell_that_parquet_cannot_convert_costs_that_cell(tmp_path):
    ages = pyarrow.array([b"30", b"\xff", b"50"], pyarrow.binary_view()).view(pyarrow.string_view())
    parquet.write_table(pyarrow.table({"id": [1, 2, 3], "age": ages}), path := tmp_path / "a")
    rows, findings = read(path, [AGE])
    assert (rows, len(findings)) == ([("1", 30), ("2", None), ("3", 50)], 1)
