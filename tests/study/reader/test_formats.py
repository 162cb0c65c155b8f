"""A file with types is read as its own program shows it, or there is a finding."""

import datetime
import gzip
import struct
import types
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyreadstat
import pytest
from pyarrow import parquet

from flwr_mvu.study.reader import table
from flwr_mvu.study.reader.columns import DeclaredColumn
from flwr_mvu.study.reader.formats import typed_table
from flwr_mvu.study.reader.reader import Mismatch
from flwr_mvu.study.settings.columns import declared_column
from tests.study.reader.exports import read

SINCE_2020 = {"durations.x": "days from 2020-01-01 to x"}


@pytest.fixture(autouse=True)
def _without_a_helper_process(monkeypatch):
    monkeypatch.setattr(table, "isolated_table", typed_table)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


def column(path, declared="0 to 99", **settings):
    """Return the values of x, and all findings as one text."""
    rows, findings = read(path, [declared_column("x", declared)], **settings)
    return [value for _, value in rows], "\n".join(findings.texts())


def frame(values):
    return pd.DataFrame({"id": np.arange(1.0, len(values) + 1), "x": values})


def write_parquet(path, values, **options):
    parquet.write_table(pyarrow.table({"id": range(len(values)), "x": values}), path, **options)


def write_workbook(path, rows, merged=()):
    """Write the rows from C3 on, so that the sheet's columns are not the table's."""
    book = openpyxl.Workbook()
    for line, row in enumerate([["id", "x", "note"], *rows], start=3):
        for place, value in enumerate(row, start=3):
            book.active.cell(line, place, value)
    for area in merged:
        book.active.merged_cells.add(area)
    book.save(path)
    return book


def rewrite_archive(path, *replacements):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for old, new in replacements:
        assert any(old in data for data in members.values())
        members = {name: data.replace(old, new) for name, data in members.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)


@pytest.mark.parametrize(
    ("writer", "precision"),
    [("to_stata", "float32"), ("to_parquet", "float32"), ("to_parquet", "float16")],
)
def test_low_precision_gives_the_number_that_was_typed(writer, precision, path):
    getattr(frame(np.array([6.1, 99.9, np.nan], precision)), writer)(path)
    assert column(path, **{"missing.x": "99.9"}) == ([6.1, None, None], "")


def test_a_short_number_of_sas_is_the_one_that_was_typed(path):
    typed = [6.1, -0.3, 99.9, 2049.5, 8191.0]
    pyreadstat.write_xport(frame(typed), path, file_format_version=5)
    whole = path.read_bytes()
    start = whole.index(b"HEADER RECORD*******OBS") + 80
    head = whole[:start].replace(struct.pack(">hh", 8, 2) + b"x", struct.pack(">hh", 4, 2) + b"x")
    rows = b"".join(whole[row : row + 12] for row in range(start, start + 16 * len(typed), 16))
    path.write_bytes(head + rows.ljust(80))
    assert pyreadstat.read_xport(path)[0]["x"][0] < 6.1
    assert column(path) == (typed, "")


def test_ids_that_single_precision_has_rounded_are_a_finding(path):
    pd.DataFrame({"id": np.array([7, 123456789], "float32"), "x": 1}).to_stata(path)
    assert column(path)[1].endswith("may be rounded is\nin line 2")


def test_a_spreadsheets_sum_and_a_converted_unit_have_no_rounding_error(path):
    write_workbook(path, [[1, 7]])
    rewrite_archive(path, (b"<v>7</v>", b"<v>0.30000000000000004</v>"))
    assert column(path)[0] == [0.3]
    path.write_text("id,x\n1,61\n")
    assert column(path, **{"units.x": "x / 10"})[0] == [6.1]
    path.write_text("id,x\n1,2020-01-01 08:00\n")
    assert column(path, **{"durations.x": "hours from 2020-01-01 to x"})[0] == [8]


SHIFTED = {1: "0", 2: "1", 3: "Unknown"}


@pytest.mark.parametrize("writer", [pyreadstat.write_sav, pyreadstat.write_dta])
@pytest.mark.parametrize(
    ("labels", "declared", "settings", "values", "found"),
    [
        (SHIFTED, "0 to 9", {}, [0, 1, None], "'Unknown' in line 3"),
        (SHIFTED, "0, 1, 3", {}, [0, 1, None], "'Unknown' in line 3"),
        (SHIFTED, "0, 1, Unknown", {}, [0, 1, 2], ""),
        (SHIFTED, "0 to 9", {"missing.x": "unknown, 2"}, [0, 1, None], ""),
        (SHIFTED, "0 to 9", {"codes.x": "unknown -> 7"}, [0, 1, 7], ""),
        ({1: "0", 2: "1"}, "0 to 9", {}, [0, 1, None], "has no label"),
        ({1: "0", 2: "1", 3: "None"}, "0 to 9", {}, [0, 1, None], "'None' in line 3"),
        ({1: "w", 2: "m", 3: "x"}, "1, 2, 3", {"codes.x": "w->2, m->1"}, [1, 0, None], "'x' in"),
        ({1: "low", 2: "2", 3: "high"}, "0 to 9", {}, [1, 2, 3], ""),
        ({1: "low", 3: "Unknown"}, "1, 2, 3", {}, [0, 1, 2], ""),
        ({3: "Don't know"}, "0 to 9", {}, [1, 2, None], "no measurement"),
        ({3: "Moved away"}, "0 to 2", {}, [1, 2, None], "no measurement"),
        ({3: "Moved away"}, "0 to 2", {"missing.x": "3"}, [1, 2, None], ""),
        ({3: "3 or more"}, "0 to 2", {}, [1, 2, 3], ""),
    ],
)
def test_a_column_has_labels_or_codes(writer, labels, declared, settings, values, found, path):
    writer(frame([1, 2, 3]), path, variable_value_labels={"x": labels})
    read_values, findings = column(path, declared, **settings)
    assert read_values == values
    assert found in findings if found else not findings
    for code, value in enumerate(values, start=1):  # No other row has a say.
        writer(frame([code]), path, variable_value_labels={"x": labels})
        assert column(path, declared, **settings)[0] == [value]


def test_a_value_that_the_file_declares_as_missing_is_missing(path):
    pyreadstat.write_sav(frame([1, 97, 99]), path, missing_ranges={"x": [{"lo": 97, "hi": 99}]})
    assert column(path) == ([1, None, None], "")
    tagged = {"missing_user_values": {"x": ["a"]}, "variable_value_labels": {"x": {"a": "0"}}}
    pyreadstat.write_dta(frame([1, "a"]), path, **tagged)
    assert column(path) == ([1, None], "")


def test_a_catalog_labels_a_format_with_a_width_or_is_named_as_the_fault(tmp_path, monkeypatch):
    path = tmp_path / "a.sas7bdat"
    pyreadstat.write_xport(frame([1, 2, None]), path, variable_format={"x": "SEX8."})
    (tmp_path / "formats.sas7bcat").write_bytes(b"no catalog")
    with pytest.raises(ValueError, match=r"labels in formats\.sas7bcat, which cannot be read"):
        column(path, "f, m")
    catalog = types.SimpleNamespace(value_labels={"SEX": {1.0: "m", 2.0: "f", np.nan: "f"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: ({}, catalog))
    assert column(path, "f, m") == ([1, 0, None], "")


DAYS_TO_2020 = (datetime.date(2020, 1, 1) - datetime.date(1960, 1, 1)).days
SPSS_2020 = (datetime.date(2020, 1, 1) - datetime.date(1582, 10, 14)).days


@pytest.mark.parametrize(
    ("writer", "formats", "july"),
    [
        ("xport", "DATE9. yymmdd10. MONYY7. WEEKDATX29. YYQ6. JULIAN7.", DAYS_TO_2020 + 182),
        ("xport", "DATETIME20. DTDATE9. E8601DN10. NLDATM30.", (DAYS_TO_2020 + 182) * 86400),
        ("sav", "EDATE10 DATETIME20 MOYR8 QYR8", (SPSS_2020 + 182) * 86400),
        ("dta", "%td %tdDD/NN/CCYY %d", DAYS_TO_2020 + 182),
        ("dta", "%tc", (DAYS_TO_2020 + 182) * 86400e3),
        ("dta", "%tw", 60 * 52 + 26),
        ("dta", "%tm %-tmCCYY", 60 * 12 + 6),
        ("dta", "%tq", 60 * 4 + 2),
        ("dta", "%th", 60 * 2 + 1),
    ],
)
def test_a_number_that_is_shown_as_a_date_is_that_date(writer, formats, july, path):
    for display in formats.split():
        write = getattr(pyreadstat, f"write_{writer}")
        write(frame([july, None, 1e30]), path, variable_format={"x": display})
        values, findings = column(path, **SINCE_2020)
        assert (display, values) == (display, [182, None, None])
        assert "no calendar holds" in findings
        assert column(path)[0] == [None] * 3


def test_a_users_format_is_no_date(path):
    pyreadstat.write_xport(frame([2]), path, variable_format={"x": "DATEGRP."})
    assert column(path) == ([2], "")


@pytest.mark.parametrize(
    "write",
    [
        lambda path: frame(pd.to_timedelta(["36h"])).to_parquet(path),
        lambda path: pyreadstat.write_sav(frame([129600]), path, variable_format={"x": "TIME8"}),
        lambda path: pyreadstat.write_xport(frame([129600]), path, variable_format={"x": "HHMM."}),
        lambda path: write_workbook(path, [[1, datetime.timedelta(hours=36)]]),
        lambda path: path.write_text("id,x\n1,36:00\n"),
    ],
)
def test_a_length_of_time_is_read_in_the_unit_that_the_site_names(write, path):
    write(path)
    values, findings = column(path)
    assert values == [None]
    assert 'durations.x = "hours in HEADING"' in findings
    assert column(path, **{"durations.x": "days in x"}) == ([1.5], "")


def test_a_time_of_day_puts_a_persons_rows_in_order(path):
    visits = pd.DataFrame({"id": [7, 7], "x": [1, 2], "at": [10 * 3600, 9 * 3600]})
    pyreadstat.write_sav(visits, path, variable_format={"at": "TIME8"})
    first = DeclaredColumn("x", 0, 9, combine="first")
    assert read(path, [first], order="at")[0] == [("7", 2)]


def test_errors_formulas_and_merged_cells_are_findings(path):
    rows = [[1, 5], [2], [3, "#N/A"], [4, "=2+2"], [5, "#NULL!", "=1"], ["#REF!", 1]]
    write_workbook(path, [*rows, ["End of the list"], ["=1", "=2"]], merged=["D4:D5", "C10:E10"])
    values, findings = column(path)
    assert values == [5, None, None, None, None]
    assert findings.count("in line") == 5
    for found in ("'(merged)' in line 5", "#N/A)' in line 6", "formula)' in line 7"):
        assert found in findings
    assert "its id holds a spreadsheet's error" in findings
    assert "its id is a formula" in findings
    assert "#N/A" not in column(path, **{"missing.x": "(error #N/A)"})[1]


def test_a_formulas_result_counts_unless_the_workbook_says_that_it_is_stale(path):
    write_workbook(path, [[1, 4, "QQQQ"]])
    rewrite_archive(path, (b"<v>4</v>", b"<f>2+2</f><v>4</v>"), (b"QQQQ", b"no XML: \x0b"))
    assert column(path)[0] == [None]
    rewrite_archive(path, (b'fullCalcOnLoad="1"', b""))
    assert column(path) == ([4], "")


def test_what_a_workbook_hides_is_read_with_a_finding(path):
    book = write_workbook(path, [[1, 5], [2, 6], [3, 7]], merged=["D4:D5"])
    book.active.row_dimensions[6].hidden = True
    book.save(path)
    values, findings = column(path)
    assert values == [5, 6, 7]
    assert "check their values. The first is\nin line 5" in findings
    assert "show them. The first is\nin line 6" in findings


def test_an_ods_file_has_the_same_findings(path):
    def number(value, more=""):
        return f'<table:table-cell office:value-type="float" office:value="{value}" {more}/>'

    def row(cells, more=""):
        indent = '<table:table-cell table:number-columns-repeated="2"/>'
        return f"<table:table-row {more}>{indent}{cells}</table:table-row>"

    text = '<table:table-cell office:value-type="string" {}><text:p>{}</text:p></table:table-cell>'
    error = text.format('office:string-value="" calcext:value-type="error"', "#DIV/0!")
    rows = [
        row("", 'table:number-rows-repeated="2"'),
        row(text.format("", "id") + text.format("", "x")),
        row(number(1) + number(5, 'table:number-rows-spanned="2"')),
        row(number(2) + "<table:covered-table-cell/>"),
        row(number(3) + error),
        row(number(4) + '<table:table-cell table:formula="of:=2+2"/>'),
        row(number(5) + number(4, 'table:formula="of:=2+2"'), 'table:visibility="filter"'),
    ]
    spaces = [
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    ]
    calc = "urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {" ".join(spaces)} xmlns:calcext="{calc}"><office:body>'
            f'<office:spreadsheet><table:table table:name="a">{row(number(1))}</table:table>'
            f'<table:table table:name="b">{"".join(rows)}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    values, findings = column(path)
    assert values == [5, None, None, None, 4]
    for found in ("merged)' in line 5", "0!)' in line 6", "formula)' in line 7", "is\nin line 8"):
        assert found in findings


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_two_tables_is_refused(version, path):
    pyreadstat.write_xport(frame([1, 2]), path, file_format_version=version)
    whole = path.read_bytes()
    path.write_bytes(whole + whole[3 * 80 :])
    with pytest.raises(ValueError, match="holds 2 tables"):
        column(path)


def test_parquet_with_a_wrong_checksum_is_not_read(path):
    write_parquet(path, [11.0, 42.0], write_page_checksum=True, compression="none")
    path.write_bytes(path.read_bytes().replace(struct.pack("d", 42), struct.pack("d", 43)))
    with pytest.raises(OSError, match="checksum"):
        column(path)


def test_decimals_keep_their_digits(path):
    ids = [Decimal(10**17 + 1), Decimal(10**17 + 2), Decimal("7.00")]
    parquet.write_table(pyarrow.table({"id": ids, "x": [Decimal("6.10"), None, Decimal(2)]}), path)
    rows, findings = read(path, [declared_column("x", "0 to 9")])
    assert rows == [(str(10**17 + 1), 6.1), (str(10**17 + 2), None), ("7", 2)]
    assert not findings


def test_a_timestamp_of_spark_does_not_wrap_around(path):
    far = datetime.datetime(9999, 12, 31)
    write_parquet(path, [far], use_deprecated_int96_timestamps=True, store_schema=False)
    assert column(path, **SINCE_2020) == ([(far - datetime.datetime(2020, 1, 1)).days], "")


@pytest.mark.parametrize(
    ("values", "cause"),
    [([[1], None], "a list or a record"), (pd.PeriodIndex(["2020-01", None], freq="M"), "periods")],
)
def test_a_parquet_cell_that_is_no_single_value_is_a_finding(values, cause, path):
    frame(values).to_parquet(path)
    read_values, findings = column(path)
    assert read_values == [None, None]
    assert cause in findings
    assert findings.endswith("in line 1")


@pytest.mark.filterwarnings("ignore:column .* is duplicated")
def test_two_columns_of_one_name_are_refused_only_if_one_is_needed(path):
    pyreadstat.write_xport(frame([1]).assign(twin1=2, twin2=3), path)
    path.write_bytes(path.read_bytes().replace(b"twin2", b"twin1"))
    assert read(path, [declared_column("x", "0 to 9")], order="x")[0] == [("1", 1)]
    with pytest.raises(Mismatch, match="several columns"):
        column(path, **{"headings.x": "twin1"})
    with pytest.raises(Mismatch, match="several columns"):
        column(path, **{"durations.x": "days from 2020-01-01 to twin1"})


@pytest.mark.parametrize(("word", "encoding"), [("Früh", "cp1252"), ("Утро", "cp1251")])
def test_a_transport_file_in_a_code_page_is_read(word, encoding, path):
    pyreadstat.write_xport(frame(["QQQQ"]), path, column_labels={"x": "QQQQ"})
    path.write_bytes(path.read_bytes().replace(b"QQQQ", word.encode(encoding)))
    settings = {} if encoding == "cp1252" else {"encoding": encoding}
    assert column(path, f"a, {word}", **settings) == ([1], "")
    with pytest.raises(ValueError, match="Set encoding"):
        column(path, encoding="western")


def test_labels_and_long_strings_keep_their_letters(path):
    frame(["Утро"]).to_stata(path, version=118, convert_strl=["x"])
    assert column(path, "a, Утро") == ([1], "")
    labels = {"x": {1: "Утро", 2: "QQQQ"}}
    pyreadstat.write_sav(frame([1]), path, variable_value_labels=labels)
    path.write_bytes(path.read_bytes().replace(b"QQQQ", b"Q\xff\xd0Q"))
    assert column(path, "a, Утро") == ([1], "")


def test_a_format_that_is_not_read_is_named(path):
    pyreadstat.write_por(frame([1]), path)
    with pytest.raises(ValueError, match="portable file of SPSS"):
        column(path)
    pyreadstat.write_xport(frame([1]), path)
    path.write_bytes(gzip.compress(path.read_bytes()))
    with pytest.raises(ValueError, match="Unpack it"):
        column(path)
    path.write_text("id,x,y\n1,2,".ljust(40) + "ASCII SPSS PORT FILE\n")
    assert column(path) == ([2], "")


@pytest.mark.parametrize(
    ("code", "label", "value"),
    [
        (9, "9. Refused", None),
        (998, "998 Refused", None),
        (-9, "-9 missing", None),
        (9, "NA", None),
        (0, "None", 0),
        (100, "100 or more", 100),
    ],
)
def test_a_label_may_begin_with_its_code(code, label, value, path):
    pyreadstat.write_sav(frame([code]), path, variable_value_labels={"x": {code: label}})
    values, findings = column(path)
    assert values == [value]
    assert ("no measurement" in findings) == (value is None)


def test_another_persons_merged_cell_leaves_a_blank_its_code(path):
    settings = {"codes.x": "x -> 1, -> 0"}
    write_workbook(path, [[1, "x", 7], [2, None, 7], [3, None, 7]], merged=["D4:D6"])
    values, findings = column(path, **settings)
    assert values == [1, 0, 0]
    assert "is merged with another" in findings
