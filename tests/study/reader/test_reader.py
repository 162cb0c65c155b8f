"""Small files that were once misread, and the site's own settings."""

import datetime
import gzip
import multiprocessing
import subprocess
import sys
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from flwr_mvu.queries.text_cells import AmbiguousCell, BadCell
from flwr_mvu.study.reader import dates, isolation
from flwr_mvu.study.reader.detection import detect
from flwr_mvu.study.reader.findings import Findings
from flwr_mvu.study.reader.limits import MAX_ROWS
from flwr_mvu.study.reader.reader import Mismatch
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.settings.columns import declared_column
from tests.study.reader.exports import read

Y, X, Z = (
    declared_column(*each) for each in [("y", "no, yes"), ("x", "0 to 99"), ("z", "0 to 99")]
)


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (path := tmp_path / "a.csv").write_bytes(text.replace(" / ", "\n").encode(encoding))
        return path

    return save


@pytest.mark.parametrize("last", ["", " / 7,41,id", " / 7,41,id;a;b;c"])
def test_a_servers_names_choose_neither_encoding_nor_header(saved, last):
    columns = [declared_column(name, "0 to 9") for name in ("é", "41", "42")]
    with pytest.raises(Mismatch) as refusal:
        read(saved(f"id,age,note / 1,30,a{last}", "utf-8-sig"), columns)
    assert refusal.value.public.endswith("no column 'é', no column '41', no column '42'.")


def test_a_row_cannot_replace_a_header_of_two_columns(saved):
    assert read(saved("id,x / anna,a;id;x;c / bo,2"), [X])[0] == [("bo", 2)]


def test_each_line_is_a_row_until_the_operator_says_otherwise(saved):
    path = saved('id,x,note / 1,1,"a / 2,2,ok / 3,3,ok / 4,4,5" / 5,5,ok')
    rows, findings = read(path, [X])
    assert [row[1] for row in rows] == [1, 2, 3, 4, 5]
    assert findings.open_choices() == {"multiline"}
    for multiline, count in ((True, 2), (False, 5)):
        rows, findings = read(path, [X], multiline=multiline)
        assert (len(rows), len(findings)) == (count, 0)
        assert "in line 2" in findings.notes()[0]


def test_a_heading_of_two_lines_needs_the_operators_word(saved):
    path = saved('id,"note / (free text)",x / 1,a,2')
    assert read(path, [X])[1].open_choices() == {"multiline"}
    rows, findings = read(path, [X], multiline=True, header=1)
    assert (rows, len(findings)) == ([("1", 2)], 0)


@pytest.mark.parametrize("encoding", ["iso2022_jp", "utf-7", "hz", "unicode_escape", "hex"])
def test_an_encoding_in_which_one_line_shifts_the_next_is_refused(saved, encoding):
    with pytest.raises(ValueError, match="Set encoding"):
        read(saved("id,x / 1,2"), [X], encoding=encoding)


def test_quotes_that_never_close_take_no_quadratic_time(saved):
    path = saved("id,x,note / " + '1,2",","a / ' * 30_000 + '3,4,"b')
    rows, findings = read(path, [X], multiline=True)
    assert (rows[-1], len(findings) > 0) == (("3", 4), True)


@pytest.mark.parametrize(
    ("declared", "cell", "value"),
    [
        ("<65, >=65", "< 65", 0),
        ("<65, >=65", "≥ 65", 1),
        ("<65, >=65", "65", None),
        ("1, 5", "<5", None),
        ("-1, 1", "\u22121.0", 0),
        ("0 to 1000", '"1,250"', None),
        ("0 to 1000", "N", None),
        ("0 to 1000", "10³", None),
        ("0 to 1000", "\uff11\uff12", 12),
        ("0 to 1", "N", 0),
    ],
)
def test_a_cell_has_its_meaning_or_a_finding(saved, declared, cell, value):
    rows, findings = read(saved(f"id,x / 1,{cell}"), [declared_column("x", declared)])
    assert (rows, len(findings)) == ([("1", value)], value is None)


def test_a_header_in_another_order_moves_no_column_until_the_operator_says_so(saved):
    path = saved("id,x,z / 1,30,70 / id,z,x / 2,40,80 / id,x,z / 3,50,90")
    as_they_stand = [("1", 30, 70), ("2", 40, 80), ("3", 50, 90)]
    rows, findings = read(path, [X, Z])
    assert (rows, findings.open_choices()) == (as_they_stand, {"repeated-header"})
    assert "in line 3" in findings.texts()[0]
    rows, findings = read(path, [X, Z], **{"repeated-header": "skip"})
    assert (rows, len(findings)) == (as_they_stand, 0)

    path = saved("id,y,x,z / 1,no,5,70 / Z,y,id,x / 70,no,2,5")
    rows, findings = read(path, [Y, X, Z], **{"repeated-header": "follow"})
    assert (rows, len(findings)) == ([("1", 0, 5, 70), ("2", 0, 5, 70)], 0)


@pytest.mark.parametrize(
    ("row", "named"),
    [
        ("2,5,70", "short-rows"),
        ("2,no,5,5,", "ends in empty ones"),
        ("id,y,z,w", "header of another table"),
        ("Mean,,5,70", "like a total"),
        ("Sum:,,5,70", "like a total"),
        ("North Total,,5,70", "like a total"),
        ("**Total**,,5,70", "like a total"),
        ("1E+11,no,5,70", "rounded"),
    ],
)
def test_a_row_that_may_be_misread_is_a_finding_with_its_line(saved, row, named):
    findings = read(saved(f"id,y,x,z / 1,no,5,70 / {row}"), [X, Z])[1]
    assert any(named in text and "in line 3" in text for text in findings.texts())


def test_the_operator_settles_short_rows_and_alike_ids(saved):
    path = saved("id,x,z / 12,1,2 / 12.00,3,4 / '012,5")
    assert read(path, [Z], ids="loose", **{"short-rows": "skip"})[0] == [("12", 2), ("12", 4)]
    rows, findings = read(path, [X], ids="loose", **{"short-rows": "pad"})
    assert (rows[2], len(findings)) == (("12", 5), 0)


def test_a_site_maps_headings_codes_and_units(saved):
    path = saved("id;Geschlecht;Temp;Alter / 1;W;98,6;999 / 2;m;-1;40 / 3;9;212;999,0")
    columns = [("sex", "female, male"), ("t", "0 to 100"), ("age", "0 to 99", 999)]
    own = {"headings.sex": "Geschlecht", "codes.sex": "w -> female, m -> male", "missing.sex": 9}
    own |= {"headings.t": "temp", "units.t": "(x - 32) / 1.8", "missing.t": -1}
    rows, findings = read(
        path, [declared_column(*c) for c in columns], **own, **{"headings.age": "Alter"}
    )
    wanted = [("1", 0, 37, None), ("2", 1, None, 40), ("3", None, 100, None)]
    assert (rows, len(findings)) == ([pytest.approx(row) for row in wanted], 0)


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({"encodng": "cp1252"}, "Did you mean 'encoding'"),
        ({"unit.x": "x * 2"}, "Did you mean 'units.x'"),
        ({"units.xx": "x * 2"}, "Did you mean 'x'"),
        ({"units.x": "x - 32 / 1.8"}, "must be like"),
        ({"units.x": "__import__('os')"}, "must be like"),
        ({"codes.x": "1 -> 2, 1 -> 3"}, "each code once"),
        ({"durations.x": "days from a to b"}, "names no columns"),
        ({"format": "excel"}, "is csv"),
        ({"header": 2}, "set header"),
    ],
)
def test_a_wrong_setting_is_refused_with_its_cure(saved, settings, cure):
    with pytest.raises(ValueError, match=cure):
        read(saved("id,x / 1,2"), [X], **settings)


@pytest.mark.parametrize(
    "text",
    [
        "2024-02-13",
        "2024/2/13",
        "20240213",
        "13.02.2024",
        "13/02/2024",
        "2/13/2024",
        "13FEB2024",
        "13-Feb-2024",
        "February 13, 2024",
        "2024-02-13T01:30:00+01:30",
        "2/13/2024 12:00 AM",
    ],
)
def test_dates(text):
    assert dates.day(text) == pytest.approx(datetime.date(2024, 2, 13).toordinal(), abs=1e-6)


def test_a_date_with_two_readings_needs_the_sites_word():
    assert dates.day("03/01/2024", "month first") - dates.day("03/01/2024", "day first") == 58
    for text, error in (("03/01/2024", AmbiguousCell), ("3/1/24", BadCell), ("30.2.2024", BadCell)):
        with pytest.raises(error):
            dates.day(text)


def test_a_duration_ends_at_the_first_date_that_is_there(saved):
    path = saved("id,came to us,died,left / 1,2020-01-01,2020-01-15,2021-01-01 / 2,2020-01-01,,")
    own = {"durations.x": "weeks from came to us to died or left or 2020-01-22"}
    assert read(path, [X], **own)[0] == [("1", 2), ("2", 3)]


@pytest.mark.parametrize(
    ("way", "order", "value"),
    [
        ("first", "", 200),
        ("last", "", 10),
        ("first", "day", 10),
        ("last", "day", 200),
        ("mean", "", 43),
    ],
)
def test_a_persons_rows_become_one(saved, way, order, value):
    text = "id,day,x,y / 1,2020-05-01,,no / 2,,, / 1,2020-04-01,200,yes / 1,2020-02-01,20, / "
    columns = [declared_column("x", "0 to 99", "", way), declared_column("y", "no, yes", "", "any")]
    rows = read(saved(text + "1,2020-01-01,10,no"), columns, order=order)[0]
    assert rows == [("1", value, 1), ("2", None, None)]


@pytest.mark.parametrize(
    ("declared", "values"),
    [("no, yes", [1, 0]), ("0 to 1", [1, 0]), ("1, 2", [0, 1]), ("0 to 9", [1, 2])],
)
def test_a_value_label_comes_before_its_code(declared, values, tmp_path):
    frame, labels = pd.DataFrame({"id": [7, 8], "x": [1, 2]}), {"x": {1: "Ja", 2: "Nein"}}
    pyreadstat.write_sav(frame, path := tmp_path / "a.sav", variable_value_labels=labels)
    assert read(path, [declared_column("x", declared)])[0] == [*zip("78", values, strict=True)]


def test_the_operator_chooses_among_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    for name, value in (("2023", 1), ("2024", 2)):
        (sheet := book.create_sheet(name)).append(["id", "x"])
        sheet.append([7, value])
    book.save(path := tmp_path / "a.xlsx")
    rows, findings = read(path, [X])
    assert (rows, "Set sheet" in findings.texts(True)[0]) == ([("7", 1)], True)
    assert read(path, [X], sheet=2024)[0] == [("7", 2)]


def test_what_is_too_large_is_refused(tmp_path):
    (path := tmp_path / "a").write_bytes(gzip.compress(b"id,x\n" + b"1,\n" * (MAX_ROWS + 1)))
    with pytest.raises(ValueError, match="over 4,194,304 rows"):
        read(path, [X])
    path.write_bytes(b"id,x\n" + b"1,\n" * (MAX_ROWS + 1))
    with pytest.raises(ValueError, match="over 4,194,304 rows"):
        read(path, [X])
    path.write_bytes(gzip.compress(b"id,x\n" + (b"1," + b" " * 10**4 + b"\n") * 10**4))
    with pytest.raises(ValueError, match="times its size"):
        read(path, [X])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * 10**8)
    with pytest.raises(ValueError, match="times its size"):
        read(path, [X])
    (book := openpyxl.Workbook()).active.append(["id", "x"])
    book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(ValueError, match=r"too large|which are the limits"):
        read(path, [X])


def test_a_library_that_hangs_is_ended(tmp_path, monkeypatch):
    pd.DataFrame({"id": [1], "x": [1]}).to_parquet(path := tmp_path / "a.parquet")
    monkeypatch.setattr(isolation, "_SECONDS", -0.01)
    with pytest.raises(ValueError, match="ran out of time"):
        read(path, [X])


@pytest.mark.parametrize(
    ("text", "encoding", "wanted"),
    [
        ("Größe / id;x;d / 1;1,5;13/01/2020", "cp1252", ("cp1252", ";", 2, ",", "day first")),
        ("id,x,d / 1,1.5,é", "utf-8", ("utf-8", ",", 1, ".", None)),
        ("id\tx\td / 1\t1.250\t" + "Жилищ", "cp1251", ("cp1252", "\t", 1, None, None)),
    ],
)
def test_what_a_file_shows_is_detected_and_the_rest_is_asked(saved, text, encoding, wanted):
    source, findings = FileSettings.from_config(saved(text, encoding), {"person": "id"}), Findings()
    found = detect(source, findings)
    assert tuple(map(found.get, ("encoding", "separator", "header", "decimal", "dates"))) == wanted
    assert ("cp1251 ('Жилищ')" in "".join(findings.notes())) == (encoding == "cp1251")
    assert findings.open_choices() == ({"decimal"} if encoding == "cp1251" else set())


@pytest.mark.parametrize("word", ["é", "°C", "São João", "décédé", "Määttä", "5 €"])
def test_a_short_western_file_is_no_other_code_page(saved, word):
    source = FileSettings.from_config(saved(f"id,x / 1,{word}", "cp1252"), {"person": "id"})
    findings = Findings()
    assert (detect(source, findings)["encoding"], len(findings)) == ("cp1252", 0)


def test_the_operator_chooses_the_encoding_of_exports_that_were_joined(tmp_path):
    (path := tmp_path / "a.csv").write_bytes("id,x\nZoë,1\n".encode() + "Zoë,2\n".encode("cp1252"))
    findings = Findings()
    assert "encoding" not in detect(FileSettings.from_config(path, {"person": "id"}), findings)
    assert findings.open_choices() == {"encoding"}
    assert read(path, [X], encoding="utf-8")[0] == [("Zoë", 1), ("Zoë", 2)]


def test_a_written_encoding_is_used_without_any_detection(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "charset_normalizer", None)
    assert read(saved("id,x / Жук,2", "cp1251"), [X], encoding="cp1251")[0] == [("Жук", 2)]


@pytest.mark.parametrize(
    ("saved_as", "setting", "cure"),
    [
        ("utf-8-sig", "cp1252", "utf-8"),
        ("utf-16", "utf-8", "utf-16"),
        ("utf-16-le", "", "utf-16-le"),
    ],
)
def test_a_file_in_another_encoding_than_its_setting_is_refused(saved, saved_as, setting, cure):
    path = saved("note,id,x / a,Zoë,2", saved_as)
    with pytest.raises(ValueError, match=r"(?i)set encoding"):
        read(path, [X], encoding=setting)
    assert read(path, [X], encoding=cure)[0] == [("Zoë", 2)]


def test_a_daemonic_process_can_read_a_format_that_needs_a_helper(tmp_path, monkeypatch):
    pd.DataFrame({"id": [1], "x": [2]}).to_parquet(path := tmp_path / "a.parquet")
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert read(path, [X])[0] == [("1", 2)]
    assert multiprocessing.current_process().daemon
    assert not multiprocessing.active_children()


def test_the_helper_does_not_run_a_script_without_a_guard_again(tmp_path):
    pd.DataFrame({"x": [2]}).to_parquet(path := tmp_path / "a.parquet")
    (script := tmp_path / "script.py").write_text(
        "from flwr_mvu.cli.csv_column import read_column\n"
        "print('started', flush=True)\n"
        f"print(read_column({str(path)!r}, 'x').values)\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True) == "started\n[2.]\n"
