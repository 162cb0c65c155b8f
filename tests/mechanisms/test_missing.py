"""A missing value is an error, in the library and in `flwr-mvu mean`."""

import numpy as np
import pandas as pd
import pytest

from flwr_mvu import PositionMechanism, ScalarMechanism

AGE = ScalarMechanism.for_epsilon(2.0, low=0, high=100, bits=1)
ROAD = ScalarMechanism.for_distance(1.0, low=0, high=50)
CITY = PositionMechanism(1.0, east=(0, 50), north=(0, 50))
MEAN = ["--column", "age", "--low", 0, "--high", 100, "--epsilon", 2, "--bits", 1, "--json"]


@pytest.mark.parametrize(
    "values",
    [
        *([31, gap, 44] for gap in (np.nan, None, pd.NA, pd.NaT, np.inf, -np.inf, "", 10**400)),
        np.ma.masked_equal([31, 9, 44], 9),
        *(pd.Series([31, None, 44], dtype=kind) for kind in ("Int64", "Float64", "category")),
        pd.array([True, None, False]),
    ],
    ids=lambda values: type(values).__name__,
)
def test_a_missing_value_is_named_with_its_place_and_cure(values):
    for name, encode in [
        ("values", AGE.encode),
        ("values", ROAD.encode),
        ("east", lambda east: CITY.encode(east=east, north=[1, 2, 3])),
        ("north", lambda north: CITY.encode(east=[1, 2, 3], north=north)),
    ]:
        with pytest.raises(ValueError, match=rf"{name} has a missing value at index \[1\].*Leave"):
            encode(values)


@pytest.mark.parametrize("value", [None, np.nan, pd.NA, np.ma.masked, [np.ma.masked_all(2)]])
def test_a_lone_or_nested_missing_value_is_refused(value):
    with pytest.raises(ValueError, match="missing value"):
        AGE.encode(value)


def test_missing_dates_and_missing_letters_are_refused():
    with pytest.raises(ValueError, match="real numbers"):
        AGE.encode(np.array(["NaT"], "datetime64[D]"))
    with pytest.raises(ValueError, match="none missing"):
        AGE.decode(np.ma.masked_equal([0, 1], 1))
    with pytest.raises(ValueError, match="none missing"):
        CITY.counts(np.ma.masked_equal([[20, 30]], 30))


@pytest.mark.parametrize(
    "values", [[], 31, ["31"], np.ma.array([31]), pd.Series([31], dtype="Int64"), [[True], [2.5]]]
)
def test_complete_values_of_any_type_are_encoded(values):
    for mechanism in (AGE, ROAD):
        assert mechanism.decode(mechanism.encode(values)).shape == np.shape(values)


@pytest.mark.parametrize("row", ["c,", "c", "c,NaN", "c,N/A", "c,inf", "c,1e999", "c,old", "c,3,4"])
def test_the_command_stops_at_a_row_without_a_number_unless_told(row, command, tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(f"id,age\na,30\n\nb,50\n{row}\nd,40\n")
    message = " ".join(command("mean", path, *MEAN).lower().split())
    assert "line 5" in message
    assert "--skip-missing" in message
    assert command("mean", path, *MEAN, "--skip-missing")["rows"] == 3
