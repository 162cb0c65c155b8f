import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flwr_mvu import Table, randomized_response_table
from tests.tables.test_design import assert_exactly_valid

TABLE = randomized_response_table(2.0, bits=2)


@pytest.fixture
def path(tmp_path):
    TABLE.save(tmp_path / "table.json")
    return tmp_path / "table.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_a_saved_table_loads_the_same_in_any_encoding(path, encoding):
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert Table.load(path) == TABLE


def test_utf_16_without_its_mark_is_refused_with_the_cure(path):
    path.write_bytes(path.read_text().encode("utf-16-le"))
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        Table.load(path)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"epsilon": 1.999999999}, "privacy at epsilon"),
        ({"metric": "l1"}, "privacy at epsilon"),
        ({"alphabet": (TABLE.alphabet + 1e-8).tolist()}, "biased"),
        ({"alphabet": [0, 1, None, 2]}, "only numbers"),
        ({"alphabet": [0, 1, np.nan, 2]}, "alphabet must"),
        ({"probabilities": (TABLE.probabilities * 1.0001).tolist()}, "sums to"),
        ({"probabilities": np.eye(4).tolist()}, "privacy at epsilon"),
        ({"probabilities": TABLE.probabilities[:3].tolist()}, "shape"),
        ({"probabilities": [[1], [0.5, 0.5]]}, "one length"),
        ({"version": 2}, "version 2"),
    ],
)
def test_an_edited_file_is_refused_with_the_reason(path, change, reason):
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=reason):
        Table.load(path)


def test_a_column_near_zero_gets_no_tolerance():
    with pytest.raises(ValueError, match="Column 2"):
        Table([[0.75, 0.25, 0, 0], [0.25, 0.75, 1e-15, 0]], [-0.5, 1.5, 0, 0], 5.0, "strict")


def test_a_table_cannot_be_changed_after_its_check():
    with pytest.raises(ValueError, match="read-only"):
        TABLE.probabilities[0, 0] = 1


def test_huge_and_deep_files_are_refused(path):
    for text in (" " * 2**24, "[" * 10**5):
        path.write_text(text)
        with pytest.raises(ValueError, match="not a valid table"):
            Table.load(path)


JSON = st.recursive(st.none() | st.floats() | st.integers() | st.text(max_size=3), st.lists)


@given(data=st.data())
def test_a_damaged_file_is_refused_or_still_valid(path, data):
    TABLE.save(path)
    content = bytearray(path.read_bytes())
    if data.draw(st.booleans()):
        fields = json.loads(content)
        content = json.dumps(fields | {data.draw(st.sampled_from(list(fields))): data.draw(JSON)})
        content = content.encode()
    else:
        start = data.draw(st.integers(0, len(content)))
        content[start : start + data.draw(st.integers(0, 3))] = data.draw(st.binary(max_size=3))
    path.write_bytes(content)
    try:
        table = Table.load(path)
    except ValueError:
        return
    assert_exactly_valid(table)
