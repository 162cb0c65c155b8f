import bz2
import gzip
import lzma
import tracemalloc
import zipfile

import pytest

from flwr_mvu.cli.csv_column import read_column


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "name,Größe\nZoë,1234.5\nBo,-2\n",
        "sep=;\r\nname;Größe\r\nZoë;1.234,5\r\nBo;-2\r\n;\r\n",
        'Survey, 2026\n\nname\t größe \n"Zoë\nB."\t1 234.5\nAl\tN/A\nBo\t-2e0',
        'name,Größe\rZoë,"1,234.5"\rname,Größe\rBo, -2.0\r',
        "Größe\n1234,5\n-2\n",
    ],
)
def test_csv_files_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert read_column(tmp_path / "a.csv", "Größe").values.tolist() == [1234.5, -2]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("a;x\n1;1.234\n", "Line 2.*--decimal"),
        ('a,x\n1,"1,234"\n', "Line 2.*--decimal"),
        ("a,x\n1,2\n1,3 kg\n1,4 kg\n", "(?s)too many bad.*'3 kg' in line 3"),
        ("a,x\n1,2,5\n", "(?s)more cells.*line 2"),
        ("a,x\n1,2\nTotal,2\n", "total"),
        ("a,y\n1,2\n", "No column"),
        ("x,x\n1,2\n", "Several"),
        ("x\n", "no numbers"),
        ("", "No column"),
    ],
)
def test_ambiguous_csv_files_are_refused(tmp_path, text, reason):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=reason):
        read_column(tmp_path / "a.csv", "x")


@pytest.mark.parametrize("odd_row", ['"1,5"', '"1.234,5"', "-", "1e3"])
def test_no_row_changes_how_another_is_read(tmp_path, odd_row):
    (tmp_path / "a.csv").write_text("x\n" + "1.250\n" * 999 + odd_row + "\n")
    assert set(read_column(tmp_path / "a.csv", "x").values[:999]) == {1.25}


@pytest.mark.parametrize(
    ("odd_row", "values", "named"),
    [
        ("3 kg,b", [1, 5, 1], "'3 kg' in line 3"),
        ('3,"b', [1, 3, 5, 1], "quote"),
        ("3,b,c", [1, 5, 1], "line 3"),
    ],
)
def test_a_bad_row_costs_that_row_and_is_named(odd_row, values, named, tmp_path):
    (tmp_path / "a.csv").write_text(f"x,a\n1,a\n{odd_row}\n<5,c\n1,d\n")
    column = read_column(tmp_path / "a.csv", "x")
    assert (column.values.tolist(), named in column.findings.texts()[0]) == (values, True)


def test_a_persons_row_cannot_become_the_heading(tmp_path):
    (tmp_path / "a.csv").write_text("x,note\n1,a\n2,x;y;z\n3,b;x;c\n")
    assert read_column(tmp_path / "a.csv", "x").values.tolist() == [1, 2, 3]


def read(folder, text, name="age", **options):
    (folder / "a.csv").write_bytes(text.encode() if isinstance(text, str) else text)
    return read_column(folder / "a.csv", name, **options).values.tolist()


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize(
    ("rest", "line"),
    [
        *[(row, 4) for row in ("Average,35", ",70", "Gesamt,70", "Sum:,70", "Mean age,35.0")],
        ("\nMin,30\nMax,40", 5),
        ("North Total,70\nCy,20\nDi,25", 4),
        ("Summe,70\nCy,20\nDi,25", 4),
    ],
)
def test_a_summary_is_refused_by_its_line(rest, line, separator, tmp_path):
    text = f"name,age\nAnn,30\nBob,40\n{rest}\n".replace(",", separator)
    with pytest.raises(ValueError, match=f"Line {line} looks like a total"):
        read(tmp_path, text)
    assert len(read(tmp_path, text, all_rows=True)) == len(rest.strip().split("\n")) + 2


@pytest.mark.parametrize(
    "rows",
    [
        "Max,,30\nBob,,40\nCy,,22",
        "N,,30\nY,,40\nN,,22",
        ",,30\nBob,,40\n,,22",
        ",,30\n,,40\n,,22",
        'Ann,"12 Main St, Apt 4\nSpringfield, IL, 62704",30\nBob,,40\nCy,,22',
        '"Ann" B.,5" nail,30\nBob,,40\nCy,,22',
    ],
)
def test_people_who_look_like_summaries_or_like_rows_are_read(rows, tmp_path):
    assert read(tmp_path, f"name,address,age\n{rows}\n") == [30, 40, 22]


@pytest.mark.parametrize(
    "rows", ["Sum,30\nBob,40\nCy,22", "Ann,30\nBob,40\nMax,22", "Ann,30\n,40\n,22"]
)
def test_a_person_who_could_be_a_summary_needs_the_owners_word(rows, tmp_path):
    with pytest.raises(ValueError, match="--all-rows"):
        read(tmp_path, f"name,age\n{rows}\n")
    assert read(tmp_path, f"name,age\n{rows}\n", all_rows=True) == [30, 40, 22]


def test_a_last_row_of_sums_without_a_label_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Line 4 looks like a total"):
        read(tmp_path, "name,age,kg\nAnn,30,60\nBob,40,80\n,70,140\n")


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_compressed_files_are_read(packer, tmp_path):
    content = packer.compress("age\r\n30\r\n40\r\n".encode("utf-16"))
    assert read(tmp_path, content) == [30, 40]
    with pytest.raises(ValueError, match="damaged"):
        read(tmp_path, content[:-9])


@pytest.mark.parametrize(("name", "encoding"), [("Возраст", "cp1251"), ("年齢", "cp932")])
def test_a_heading_in_another_code_page_needs_that_encoding(name, encoding, tmp_path):
    content = f"{name}\n30\n".encode(encoding)
    with pytest.raises(ValueError, match=r"No column is headed.*encoding"):
        read(tmp_path, content, name)
    assert read(tmp_path, content, name, encoding=encoding) == [30]


def test_what_is_not_text_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "")
    with pytest.raises(ValueError, match="is damaged"):
        read_column(tmp_path / "a.xlsx", "age")
    for content in (bytes(range(1, 256)), gzip.compress(b"a" * 2**25)):
        with pytest.raises(ValueError, match="is binary, or"):
            read(tmp_path, content)


def test_a_file_is_streamed(tmp_path):
    (tmp_path / "a.csv").write_text("note,age\n" + f"{'x' * 500},30\n" * 20_000)
    tracemalloc.start()
    rows = len(read_column(tmp_path / "a.csv", "age").values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (rows, peak < 3e6) == (20_000, True)


def test_no_row_decides_how_others_are_read_without_the_owners_word(tmp_path):
    text = 'age,note\n30,"a\n40,ok\n50,5"\n'
    with pytest.raises(ValueError, match=r"Line 2.*--no-multiline"):
        read(tmp_path, text)
    assert read(tmp_path, text, multiline=False) == [30, 40, 50]
    assert read(tmp_path, text, multiline=True) == [30]
    with pytest.raises(ValueError, match="another order"):
        read(tmp_path, "age,kg\n30,70\nkg,age\n40,80\n")
