import math
from fractions import Fraction
from itertools import pairwise

import mpmath
import numpy as np
import pytest
from scipy.optimize import linprog

from flwr_mvu import design_table, randomized_response_table
from flwr_mvu.files import cache_dir
from flwr_mvu.tables.search import search


def assert_exactly_valid(table):
    """Check the guarantee in rational and 60-digit arithmetic."""
    rows = [[Fraction(p) for p in row] for row in table.probabilities]
    last = len(rows) - 1
    for index, row in enumerate(rows):
        assert sum(row) == 1
        assert all((p * 2**53).denominator == 1 and p >= 0 for p in row)
        mean = sum(p * Fraction(a) for p, a in zip(row, table.alphabet, strict=True))
        assert abs(mean - Fraction(index, last)) <= 1e-9
    with mpmath.workdps(60):
        power = ["strict", "l1", "l2"].index(table.metric)
        limit = Fraction(str(mpmath.exp(mpmath.mpf(table.epsilon) / last**power)))
    for column in zip(*rows, strict=True):
        for pair in [column] if table.metric == "strict" else pairwise(column):
            assert max(pair) <= limit * min(pair)


@pytest.mark.parametrize("metric", ["strict", "l1", "l2"])
@pytest.mark.parametrize("epsilon", [0.01, 2.0, 30.0])
@pytest.mark.parametrize("bits", [(1, 1), (10, 1), (1, 3), (4, 2), (6, 2)])
def test_designed_tables_are_exactly_valid(metric, epsilon, bits):
    table = design_table(epsilon, *bits, metric)
    assert (table.input_bits, table.output_bits) == bits
    assert_exactly_valid(table)
    assert table.variances.mean() <= design_table(epsilon, bits[0], 1, metric).variances.mean() * (
        1 + 1e-9
    )


@pytest.mark.parametrize("kind", ["generalized", "bitwise"])
@pytest.mark.parametrize("epsilon", [0.01, 0.5, 4.0, 30.0])
@pytest.mark.parametrize("bits", [1, 2, 3])
def test_mvu_is_never_worse_than_randomized_response(kind, epsilon, bits):
    rival = randomized_response_table(epsilon, bits=bits, kind=kind)
    assert_exactly_valid(rival)
    mvu = design_table(epsilon, bits, bits, "strict")
    assert mvu.variances.mean() <= rival.variances.mean() * (1 + 1e-9)


@pytest.mark.parametrize("epsilon", [0.1, 1.0, 5.0])
def test_one_strict_bit_is_randomized_response(epsilon):
    table, keep = design_table(epsilon, 1, 1, "strict"), 1 / (1 + math.exp(-epsilon))
    assert table.probabilities == pytest.approx(np.array([[keep, 1 - keep], [1 - keep, keep]]))
    assert table.alphabet == pytest.approx(np.array([-1, math.exp(epsilon)]) / math.expm1(epsilon))


def test_bitwise_response_flips_each_bit_on_its_own():
    bit = design_table(1.0, 1, 1, "strict").probabilities
    table = randomized_response_table(2.0, bits=2, kind="bitwise")
    assert table.probabilities == pytest.approx(np.kron(bit, bit))


@pytest.mark.parametrize(
    ("design", "variance"),
    [((1, 3, 3, "strict"), 0.985272), ((5, 3, 3, "strict"), 0.011945), ((1, 5, 3, "l1"), 1.361049)],
)
def test_reference_variances_are_reached(design, variance):
    assert design_table(*design).variances.mean() <= variance * 1.001


def test_variance_is_near_the_optimum_over_any_number_of_letters():
    """One plain LP over a fine alphabet, with every pair of rows constrained."""
    rows, letters, epsilon = 4, np.linspace(-1.5, 2.5, 401), 1.7
    grid, eye = np.linspace(0, 1, rows), np.eye(rows)
    ratios = [
        eye[i] - math.exp(epsilon * abs(grid[i] - grid[k])) * eye[k]
        for i in range(rows)
        for k in range(rows)
    ]
    optimum = linprog(
        ((letters - grid[:, None]) ** 2).ravel() / rows,
        A_ub=np.kron(ratios, np.eye(len(letters))),
        b_ub=np.zeros(len(ratios) * len(letters)),
        A_eq=np.vstack([np.kron(eye, np.ones(len(letters))), np.kron(eye, letters)]),
        b_eq=np.r_[np.ones(rows), grid],
    ).fun
    assert design_table(epsilon, 2, 3, "l1").variances.mean() == pytest.approx(optimum, rel=1e-3)


def test_design_is_deterministic_and_cached_and_a_bad_cache_is_replaced(monkeypatch):
    table = design_table(1.25, 3, 2, "l1")
    assert search(1.25, 3, 2, "l1") == table
    [path] = cache_dir().glob("tables/*l1-1.25-*")
    for spoil in (lambda: path.write_text("{"), lambda: design_table(9.0).save(path)):
        spoil()
        assert design_table(1.25, 3, 2, "l1") == table
    monkeypatch.setattr("flwr_mvu.tables.search.search", None)
    assert design_table(1.25, 3, 2, "l1") == table


@pytest.mark.parametrize(
    "arguments",
    [(0.001,), (31,), (np.nan,), (1, 0), (1, 11), (1, 9, 6), (1, 9, 0), (1, 2.5), (1, 9, 1, "L3")],
)
def test_sizes_past_the_limits_are_refused(arguments):
    with pytest.raises(ValueError, match="must be"):
        design_table(*arguments)
