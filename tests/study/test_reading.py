import gzip
import math
import random

import numpy as np
import pandas as pd
import pytest

from experiments.studies.tables import rand
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.settings.columns import declared_column
from flwr_mvu.study.settings.study import Study
from flwr_mvu.study.site import table as site
from flwr_mvu.study.site.folders import pooled_table, site_files
from flwr_mvu.study.site.review import review
from tests.study.sites import COLUMNS, config, read

CLEAN = "id,age,ward,ill,cost\n007,31.5,a,yes,5\n7,,b,no,120.25\n007,40,c,no,\n"


def table(folder, content, **options):
    (path := folder / "a.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    found = read(path, **options)[1]
    cells = [
        [None if math.isnan(v) else v for v in found.columns[n].tolist()]
        for n in sorted(found.columns)
    ]
    return [
        (found.ids[p], *row) for p, *row in zip(found.persons, *cells, strict=True)
    ], found.findings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "Exported by Zoë;;;;\r\nSorted by;ID;;;\r\n\r\nCOST;Ill;Ward "
        ";Age;ID\r\n<5;Ja;A;31,5;007\r\n120,25;nein;B;NA;7\r\n;;;;\r\nn/a;NEIN;C;40,0;007\r\n",
        'id\tnote\tage\tward\till\tcost\r="007"\t"two\nlines"\t 31.5\ta\tTRUE\t< 5\r'
        "7\t\t-\tb\t0\t1.2025e2\rid\tnote\tage\tward\till\tcost\r007\t\t40\tc\tN\t\r3 rows "
        "selected\r",
    ],
)
def test_files_as_sites_save_them(text, encoding, tmp_path):
    rows, faults = table(tmp_path, gzip.compress(text.encode(encoding)), multiline=True)
    assert rows == [("007", 31.5, 5, 1, 0), ("7", None, 120.25, 0, 1), ("007", 40, None, 0, 2)]
    assert not faults


def test_a_bad_cell_costs_that_cell_and_is_named(tmp_path):
    rows, faults = table(tmp_path, CLEAN + "8,old,d,maybe,9\n")
    assert rows[3] == ("8", None, 9, None, None)
    named = "\n".join(faults.texts())
    assert all(f"'{cell}' in line 5" in named for cell in ("old", "d", "maybe"))


ODD_ROWS = [
    '9,"50,a,yes,1', '9,50,a,yes,1"', '"9', "9,50,a,yes,1,2", "9;50;a;yes;1,5", "9,1.234,a,yes,1",
    '9,"1,234",a,yes,1', "id;age;ward;ill;cost;a;b;c",
    "9,\x01\x02\x03\x04\x05\x06\x07\x08\x0e\x0f,a,no,1",
    "9,\udc81\udcff,a,no,1", "9,\0,a,no,1", "9,1e999,a,no,inf", "Total,99,,,99", ",50,a,no,1",
    "1.2E+11,50,a,no,1", "9 at 0x1f,50,a,no,1", "9," + "9" * 5000 + ",a,no,1",
    '9,"' + "x" * 200_000 + '",a,no,1', "9," + "x" * 2**21 + ",a,no,1",
]  # fmt: skip


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("odd", ODD_ROWS, ids=range(len(ODD_ROWS)))
def test_no_row_changes_how_another_is_read(odd, quote, tmp_path):
    lines = [
        ",".join(f"{quote}{cell}{quote}" for cell in line.split(",")) for line in CLEAN.split()
    ]
    expected = table(tmp_path, CLEAN)[0]
    for place in range(1, 5):
        content = "\n".join([*lines[:place], odd, *lines[place:]]).encode(errors="surrogateescape")
        assert [row for row in table(tmp_path, content)[0] if row[0] in ("007", "7")] == expected


def test_drawn_damage_to_one_line_leaves_the_others(tmp_path):
    rng, lines, expected = random.Random(0), CLEAN.split(), table(tmp_path, CLEAN)[0]
    for _ in range(300):
        odd, place = "9" + "".join(rng.choices(',,,"";\t .1a\x0c\u2028', k=12)), rng.randrange(1, 5)
        rows = table(tmp_path, "\n".join([*lines[:place], odd, *lines[place:]]))[0]
        assert [row for row in rows if row[0] in ("007", "7")] == expected, odd


def test_the_operator_settles_a_decimal_mark_and_the_bounds_do_not(tmp_path):
    text = "id;age;ill;pay\n1;31.5;no;1.250\n"
    columns = {"age": "0 to 100", "ill": "no, yes", "pay": "0 to 1000"}
    rows, faults = table(tmp_path, text, columns=columns)
    assert (rows, "Set decimal" in faults.texts(True)[0]) == ([("1", 31.5, 0, None)], True)
    assert table(tmp_path, text, columns=columns, decimal=",")[0][0][3] == 1250


def test_a_plan_is_not_made_from_a_file_with_an_open_choice(tmp_path):
    (path := tmp_path / "a.csv").write_text(CLEAN + '8,50,a,no,"1,250"\n')
    with pytest.raises(ValueError, match=r"(?s)Set decimal.*a\.csv\.toml"):
        pooled_table([path], Study.from_config(config()))


def test_categories_are_not_mistaken_for_yes_or_no(tmp_path):
    columns = {"ill": "0, 1", "sex": "f, m", "side": "none, n, 1"}
    rows, faults = table(
        tmp_path, "id,ill,sex,side\n1,yes,F,None\n2,0.0,0,N\n3,n,no,yes\n", columns=columns
    )
    assert (rows, len(faults)) == ([("1", 1, 0, 0), ("2", 0, None, 1), ("3", 0, None, None)], 3)


def test_the_site_names_its_code_page_and_the_study_does_not(tmp_path):
    content, columns = (
        "id,ill,Пол\n1,no,МУЖ\n".encode("cp1251"),
        {"ill": "no, yes", "пол": "жен, муж"},
    )
    with pytest.raises(ValueError, match=r"no column 'пол'.*encoding"):
        table(tmp_path, content, columns=columns)
    assert table(tmp_path, content, columns=columns, encoding="cp1251")[0] == [("1", 0, 1)]


@pytest.mark.parametrize(
    "text", ["0 to 1,000", "5 to 1", "0-110", "a", "a,, b", "a, A", 7, "0 to nan"]
)
def test_a_column_that_is_declared_wrongly_is_named(text):
    with pytest.raises(ValueError, match="column 'age'"):
        Study.from_config(config(columns=COLUMNS | {"age": text}))


def test_categories_may_hold_commas_and_the_word_to():
    assert declared_column("a", "1 to 5, 6 to 9").values == ("1 to 5", "6 to 9")
    assert declared_column("a", "yes, often | no").values == ("yes, often", "no")


def test_the_packaged_sites_are_those_of_statsmodels():
    source = rand().table
    assert (len(source), source["person"].nunique()) == (20_190, 5912)
    for path, (_, rows) in zip(site_files(""), source.groupby("site"), strict=True):
        pd.testing.assert_frame_equal(
            pd.read_csv(path), rows.drop(columns="site").reset_index(drop=True)
        )
        study = Study.from_config(config("any_spending", rand().columns, person="person"))
        found = site.read_site(FileSettings(path), study)
        assert np.array_equal(
            found.columns["general_health"], rows["general_health"], equal_nan=True
        )
        assert not review(found, study).findings
