import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from flwr_mvu import design_table
from flwr_mvu.accounting.bounds.grid_bounds import divergences_by_distance, lp_rdp
from flwr_mvu.accounting.bounds.knapsack import greedy_value
from tests.exact import divergence

ORDERS = np.array([1.2, 2, 10, 5000])


@pytest.mark.parametrize("design", [(2.0, 2, 1, "l1"), (6.0, 2, 2, "strict"), (10.0, 2, 2, "l2")])
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(("dimension", "sensitivity"), [(1, 0.5), (1, 1), (2, 1), (3, 0.7), (3, 2)])
def test_exact_is_at_most_lp_is_at_most_greedy(design, power, dimension, sensitivity):
    table, pairs = design_table(*design), list(itertools.product(range(4), repeat=2))
    values = np.array([divergence(*table.probabilities[list(pair)], ORDERS) for pair in pairs])
    costs = np.array([abs(i - j) ** power for i, j in pairs])
    allowance = (3 * sensitivity) ** power
    choices = np.array(list(itertools.product(range(16), repeat=dimension)))
    exact = values[choices[costs[choices].sum(axis=1) <= allowance]].sum(axis=1).max(axis=0)

    lp = lp_rdp(table, ORDERS, sensitivity=sensitivity, power=power, dimension=dimension)
    greedy = greedy_value(*divergences_by_distance(table, ORDERS, power), sensitivity**power)
    assert (exact <= lp).all()
    assert (lp <= greedy).all()

    # The paper's LP in full, with variables for every coordinate.
    constraints = np.vstack([np.tile(costs, dimension), np.kron(np.eye(dimension), np.ones(16))])
    limits = np.r_[allowance, np.ones(dimension)]
    full = [-linprog(-np.tile(each, dimension), constraints, limits).fun for each in values.T[:3]]
    assert lp[:3] == pytest.approx(full, rel=1e-6)
