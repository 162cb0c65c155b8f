"""What the first histograms tell of a table."""

import numpy as np
import pytest

from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.study.analyses.ranges import _rows_per_person
from flwr_mvu.study.queries.histograms import ROW_COUNTS


@pytest.mark.parametrize(
    ("persons_by_rows", "mean"),
    [({1: 6000, 128: 200}, 1), ({1: 1000, 2: 200, 4: 200}, 2200 / 1400), ({8: 1000}, 8)],
)
def test_a_lone_cell_of_four_deviations_is_not_taken_for_persons_with_many_rows(
    persons_by_rows, mean
):
    counts = np.array([persons_by_rows.get(rows, 0.0) for rows in ROW_COUNTS])
    assert _rows_per_person(NoisySum(counts, 50.0, 1).cells()) == pytest.approx(mean)
