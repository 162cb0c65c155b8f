"""A damaged file is read or refused, and nothing crashes. FLWR_MVU_FUZZ=100 tries more."""

import io
import os
import random
import zipfile
from contextlib import suppress

import pytest

from flwr_mvu.study.site.review import review
from tests.study.reader.exports import DECLARED, WRITERS, Dialect, damaged, persons, write_typed
from tests.study.sites import read

TIMES = int(os.environ.get("FLWR_MVU_FUZZ", 1))


def reviewed(path):
    own = {"durations.days": "days from 2020-01-01 to seen"}
    study, site = read(path, columns=DECLARED | {"days": "0 to 1000"}, **own)
    return review(site, study)


def test_text(tmp_path):
    rng, path, readable = random.Random(0), tmp_path / "a.csv", 0
    for _ in range(300 * TIMES):
        path.write_bytes(damaged(rng, Dialect(rng).write(path, persons(rng, 5)).read_bytes()))
        try:
            readable += bool(reviewed(path))
        except ValueError as error:
            assert "a.csv" in str(error) or "node" in str(error)  # noqa: PT017
    assert 30 * TIMES < readable < 270 * TIMES


def damaged_within(rng, data):
    """A checksum would catch other damage to a workbook before its library sees it."""
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, damaged(rng, old.read(name)) if "sheet" in name else old.read(name))
    return file.getvalue()


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(suffix, tmp_path):
    rng = random.Random(0)
    whole = (path := write_typed(tmp_path, suffix, persons(rng, 20))).read_bytes()
    for _ in range(TIMES):
        path.write_bytes((damaged_within if suffix == "xlsx" else damaged)(rng, whole))
        with suppress(ValueError):
            reviewed(path)
    path.write_bytes(whole[: len(whole) * 2 // 3 | 1])
    with pytest.raises(ValueError, match="damaged"):
        reviewed(path)
