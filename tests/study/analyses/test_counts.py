"""The projection of noisy counts, beside a search over all whole numbers."""

from itertools import product

import numpy as np

from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.study.analyses import counts


def noisy(values, deviation=1.0):
    return NoisySum(np.array(values, float), deviation, 1).cells()


def test_apportioned_counts_are_the_nearest_whole_numbers_that_add_up():
    rng = np.random.default_rng(0)
    for _ in range(100):
        whole = int(rng.integers(9))
        values = rng.normal(2, 4, 3)
        possible = [each for each in product(range(whole + 1), repeat=3) if sum(each) == whole]
        nearest = min(possible, key=lambda each: np.square(each - values).sum())
        found = counts.apportioned(whole, noisy([*values, 50]), [True, True, True, False])
        assert found == [*nearest, 0]


def test_levels_that_stand_out_only_together_are_not_taken_to_be_empty():
    assert counts.occupied([[cell] for cell in noisy([50, 2, -1])]) == [True, False, False]
    assert all(counts.occupied([[cell] for cell in noisy([50, *[2] * 10])]))


def test_a_column_without_any_value_has_only_missing_ones():
    assert counts.with_missing([[cell] for cell in noisy([2, 1, 50])]) == [False, False, True]
