"""Seeded properties of the reader: it gives a table back, and no person changes another's rows."""

import csv
import io
import random
from contextlib import suppress

import pytest

from flwr_mvu.queries import text_cells
from flwr_mvu.study.reader import columns as conversion
from flwr_mvu.study.reader import lines
from flwr_mvu.study.reader.detection import detect
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.reader import Mismatch
from flwr_mvu.study.reader.rows import Splitter
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.reader.table import open_table
from flwr_mvu.study.settings.columns import declared_column
from tests.study.reader.exports import (
    COLUMNS,
    HEADINGS,
    WRITERS,
    Dialect,
    damaged,
    expected,
    persons,
    read,
    write_typed,
)

SINCE_2020 = {"durations.days": "days from 2020-01-01 to seen"}
DAYS = declared_column("days", "0 to 1000")


@pytest.mark.parametrize("seed", range(8))
def test_a_table_comes_back_from_any_dialect(seed, tmp_path):
    rng = random.Random(seed)
    for _ in range(25):
        path = Dialect(rng).write(tmp_path / "a.csv", rows := persons(rng))
        own = detect(
            FileSettings.from_config(path, {"person": "id", "multiline": True}), Findings()
        )
        for settings in ({}, own):
            found, findings = read(path, multiline=True, **settings)
            assert (found, findings.texts()) == (expected(rows), [])
        found, findings = read(path)
        assert found == expected(rows) or "multiline" in findings.open_choices()


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_table_comes_back_from_any_format(suffix, tmp_path):
    path = write_typed(tmp_path, suffix, rows := persons(random.Random(suffix), 200))
    found, findings = read(path, [*COLUMNS, DAYS], **SINCE_2020)
    assert [row[:3] for row in found] == [pytest.approx(row[:3]) for row in expected(rows)]
    assert [row[3:5] for row in found] == [row[3:] for row in expected(rows)]
    assert [row[5] for row in found] == [row[5].toordinal() - 737425 for row in rows]
    assert not findings


def test_valid_csv_is_split_as_the_csv_module_splits_it(tmp_path, monkeypatch):
    rng = random.Random(0)
    for _ in range(300):
        monkeypatch.setattr(lines, "_BLOCK", rng.choice([1, 20, 2**16]))
        cell = lambda: "x" + "".join(rng.choices('a1,,"\n', k=rng.randrange(8)))  # noqa: E731
        rows = [[cell() for _ in range(3)] for _ in range(rng.randrange(1, 9))]
        csv.writer(text := io.StringIO()).writerows([["id", "b", "c"], *rows])
        (path := tmp_path / "a.csv").write_text(text.getvalue(), newline="")
        source = FileSettings.from_config(path, {"multiline": True})
        pieces = open_table(source, "id", Findings()).pieces
        assert [list(row) for piece in pieces for row in zip(*piece.columns, strict=True)] == rows


def a_servers_columns(rng):
    """Any names, bounds, categories and codes, also ones that are cells of the file."""
    words = [*HEADINGS[1:], "é", "41", "Ã©", "p1", "ok", "1,250", "-1", "_1", "yes", "Возраст"]
    names = rng.sample(HEADINGS[1:] if rng.random() < 0.7 else words, rng.randint(1, 4))
    way = rng.choice(["", "", "first", "last"])

    def column(name):
        levels, codes = rng.choice(
            [("0 to 1", ""), ("-5 to 2000", "_1|1,250"), ("no|yes|41", "ok")]
        )
        return declared_column(name, levels, codes, way)

    return [*map(column, names)]


HOSTILE_CELLS = [
    "id", "age", "41", "é", "1,250", "1.250", "1,5", "-1", "\ufeffid", "\x1b[2J", "inf", "1_0",
    "diary\n" + "\n".join(f"d{n},1,2,no,ok,1,x" for n in range(60)), "a;id;b;c", 'x"\n"y', "\0",
    "\n" + ",".join(HEADINGS[::-1]) + "\n", "x" * 150_000,
]  # fmt: skip


def others(path, columns, **settings):
    """Return what is read of everybody else, or all that a refusal tells the server."""
    try:
        return [row for row in read(path, columns, **settings)[0] if row[0] != "new1"]
    except Mismatch as refusal:
        return refusal.public


@pytest.mark.parametrize("seed", range(8))
def test_a_person_in_valid_csv_changes_no_other_and_no_refusal(seed, tmp_path, monkeypatch):
    rng, kinds = random.Random(seed), set()
    monkeypatch.setattr(conversion, "_MAX_CELLS_REMEMBERED", 16)
    for _ in range(30):
        monkeypatch.setattr(lines, "_BLOCK", rng.choice([100, 2**16]))
        dialect, rows, columns = Dialect(rng), persons(rng, 12), a_servers_columns(rng)
        dialect.encoding = dialect.encoding.replace("cp1252", "utf-8")
        without = others(dialect.write(tmp_path / "a.csv", rows), columns, multiline=True)
        for _ in range(rng.randint(1, 3)):
            rows.insert(rng.randrange(3), ["new1", *rng.choices(HOSTILE_CELLS, k=6)])
        assert others(dialect.write(tmp_path / "a.csv", rows), columns, multiline=True) == without
        kinds.add(type(without))
    assert kinds == {list, str}


@pytest.mark.parametrize("seed", range(4))
def test_a_person_in_a_broken_file_changes_no_other(seed, tmp_path):
    rng, path = random.Random(seed), tmp_path / "a.csv"

    def line(identity):
        return identity + b"," + bytes(rng.choices(b',,,,""";\t .1a\x81\xc3\xa9\x00#', k=14))

    for _ in range(100):
        rows = [",".join(HEADINGS).encode(), b"p0,1,2,a b,no,,"]
        rows, columns = rows + [line(b"p%d" % n) for n in range(9)], a_servers_columns(rng)
        path.write_bytes(b"\n".join(rows))
        without = others(path, columns)
        rows.insert(rng.randrange(1, 12), line(b"new1"))
        path.write_bytes(b"\n".join(rows))
        assert others(path, columns) == without


@pytest.mark.parametrize("marks", ["", ".", ",", ".,"])
def test_the_shortcut_to_a_number_gives_its_only_reading(marks):
    rng, shortcuts = random.Random(0), 0
    parts = [*"0119..,,-+e _<\n", "250", "2500", "nan", "inf", "\u0663"]
    for _ in range(20_000):
        cell = "".join(rng.choices(parts, k=rng.randint(1, 4)))
        if text_cells._SIMPLE_NUMBERS[marks].fullmatch(cell):
            shortcuts += 1
            assert {text_cells.number(cell, marks)} == text_cells.readings(cell, marks), cell
            assert text_cells.plain_number(cell, marks) == text_cells.number(cell, marks)
    assert shortcuts > 1000


def test_a_row_is_split_alike_among_regular_rows_and_on_its_own(tmp_path, monkeypatch):
    rng, path, shortcuts = random.Random(0), tmp_path / "a.csv", []
    cells_if_regular = Splitter._cells_if_regular

    def counted(*arguments):
        cells = cells_if_regular(*arguments)
        shortcuts.append(cells is not None)
        return cells

    for _ in range(150):
        (dialect := Dialect(rng)).pack, outcomes = bytes, []
        whole = dialect.write(path, persons(rng, 10)).read_bytes()
        path.write_bytes(whole[:400] + damaged(rng, whole[400:]))
        monkeypatch.setattr(lines, "_BLOCK", rng.choice([1, 200]))
        multiline = rng.choice(["", True])
        for shortcut in (counted, lambda *_: None):
            monkeypatch.setattr(Splitter, "_cells_if_regular", shortcut)
            with suppress(ValueError):
                rows, findings = read(path, multiline=multiline)
                outcomes.append((rows, sorted(findings.texts())))
        assert outcomes[:1] == outcomes[1:]
    assert sum(shortcuts) > 300
