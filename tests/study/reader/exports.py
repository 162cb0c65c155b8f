"""One table, written as different programs and people write it."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import math
import zipfile

import pandas as pd
import pyreadstat

from flwr_mvu.study.reader.reader import read_rows
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.settings.columns import declared_column

DECLARED = {"age": "0 to 110", "cost": "0 to 1e6", "ward": "Früh, <65, a b", "ill": "no, yes"}
COLUMNS = [declared_column(*each) for each in DECLARED.items()]
HEADINGS = ["id", *DECLARED, "seen", "note"]
NOTES = ["", "ok", "a, b; c\td|e", 'the 5" nail', '"so"', "two\nlines", "id", "é", "#", "x" * 300]


def persons(rng, count=30):
    """Return rows of a few for each person, in any order. None is missing."""
    rows = []
    for number in range(count):
        for _ in range(rng.randint(1, 3)):
            values = [round(rng.uniform(0, 110), 1), round(rng.lognormvariate(6, 2) % 1e6, 2)]
            values += [rng.choice(column.values) for column in COLUMNS[2:]]
            seen = datetime.date(2020, 1, 1) + datetime.timedelta(rng.randrange(900))
            values = [None if rng.random() < 0.1 else each for each in values]
            rows.append([f"p{number}", *values, seen, rng.choice(NOTES)])
    rng.shuffle(rows)
    return rows


def expected(rows):
    def value(cell, column):
        return column.values.index(cell) if column.values and cell is not None else cell

    return [(row[0], *map(value, row[1:5], COLUMNS)) for row in rows]


def read(path, columns=COLUMNS, **settings):
    """Return each row's id and values, and the findings."""
    found = read_rows(FileSettings.from_config(path, {"person": "id"} | settings), columns, "id")
    values = ([None if math.isnan(v) else v for v in found.values[c.name]] for c in columns)
    return [*zip(map(found.ids.__getitem__, found.persons), *values, strict=True)], found.findings


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export/table.csv", data)
    return file.getvalue()


class Dialect:
    """One way to save a CSV file, drawn at random."""

    def __init__(self, rng):
        self.separator, self.end = rng.choice(",;\t|"), rng.choice(["\n", "\r\n", "\r"])
        self.decimal, self.is_grouped = rng.choice(".,"), rng.random() < 0.3
        self.missing = rng.choice(["", "NA", "NULL", ".", "n/a", "#N/A", "NaN"])
        self.case = rng.choice([str, str.upper, str.title, lambda text: f" {text} "])
        self.quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        self.order = rng.sample(range(len(HEADINGS)), len(HEADINGS))
        self.title = rng.choice([[], [["Export, by ID"], []], [["Sorted by", "id", "", ""]]])
        self.gap, self.trailing = rng.choice([None, [], [""] * 7]), [""] * (rng.random() < 0.2)
        self.encoding = rng.choice(
            ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
        )
        self.pack = rng.choice(
            [bytes] * 4 + [gzip.compress, lzma.compress, zipped, lambda b: bz2.compress(b, 3)]
        )

    def cell(self, value):
        if isinstance(value, float):
            text = f"{value:,}" if self.is_grouped else str(value)
            return text.translate({44: ".", 46: ","}) if self.decimal == "," else text
        return self.missing if value is None else self.case(str(value))

    def write(self, path, rows):
        table = [[*map(self.case, HEADINGS)]]
        table += [[row[0], *map(self.cell, row[1:5]), *row[5:]] for row in rows]
        lines = [[row[place] for place in self.order] + self.trailing for row in table]
        lines[3:3] = [self.gap] * (self.gap is not None)
        options = {"delimiter": self.separator, "quoting": self.quoting}
        # The csv module quotes a line break only if it is in the line's end.
        texts = [_line(each, **options) for each in self.title + lines]
        mark = "\ufeff" if self.encoding == "utf-16-be" else ""
        text = mark + "".join(each + self.end for each in texts)
        path.write_bytes(self.pack(text.encode(self.encoding)))
        return path


def _line(cells, **options):
    csv.writer(text := io.StringIO(), lineterminator="\r\n", **options).writerow(cells)
    return text.getvalue()[:-2]


def _coded(frame):
    """As a statistics package keeps it: codes with labels, and a code for missing."""
    labels = {c.name: dict(enumerate(c.values, 1)) for c in COLUMNS if c.values}
    codes = {n: frame[n].map({v: k for k, v in own.items()}) for n, own in labels.items()}
    return frame.assign(**codes), {"variable_value_labels": labels}


def _spss(frame, path):
    frame, labels = _coded(frame.fillna({"age": 999}))
    pyreadstat.write_sav(frame, path, missing_ranges={"age": [999]}, row_compress=True, **labels)


def _stata(frame, path):
    frame, labels = _coded(frame)
    pyreadstat.write_dta(frame, path, **labels)


WRITERS = {
    "parquet": lambda frame, path: frame.astype({"age": "float32", "ward": "category"}).to_parquet(
        path
    ),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "sav": _spss,
    "dta": _stata,
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, path),
}


def write_typed(folder, suffix, rows):
    frame = pd.DataFrame(rows, columns=HEADINGS).astype({"age": float, "cost": float})
    frame = frame.fillna({"ward": "", "ill": ""}) if suffix == "xpt" else frame
    WRITERS[suffix](frame, path := folder / f"table.{suffix}")
    return path


def damaged(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 3, 20])):
        start = rng.randrange(len(data) + 1)
        new = rng.choice([b"", b'"', b"\n", b",", b"\xff" * 4, b"\0" * 4, rng.randbytes(2)])
        data[start : start + rng.choice([len(new), len(new), 0, 50])] = new
    return data[: rng.choice([None, None, None, rng.randrange(len(data) + 1)])]
