"""NaN bounds nothing, wherever it enters."""

import math

import numpy as np
import pytest

from flwr_mvu import Budget
from flwr_mvu.accounting.bounds.draws import Draws
from flwr_mvu.accounting.bounds.gaussian_dp import LetterWidths
from flwr_mvu.accounting.bounds.renyi import ORDERS, pure_rdp, to_epsilon
from flwr_mvu.accounting.bounds.sampling import sampled_rdp
from flwr_mvu.accounting.budget import affords
from flwr_mvu.accounting.cost import NOTHING, Cost
from flwr_mvu.accounting.filters import admits

SMALL = Cost.of_pure(ORDERS * 1e-4, 0.01)
ONE_NAN = np.where(np.arange(len(ORDERS)) == 7, math.nan, SMALL.rdp)


@pytest.mark.parametrize(
    "rdp",
    [ONE_NAN, ORDERS * math.nan, pure_rdp(math.nan, ORDERS), sampled_rdp(math.nan, 0.1)],
    ids=["one", "all", "pure", "sampled"],
)
def test_divergences(rdp):
    assert to_epsilon(rdp, 1e-5) == math.inf
    assert not affords(Budget(1e6), rdp)


@pytest.mark.parametrize("accountant", ["rdp", "tight"])
@pytest.mark.parametrize(
    "cost",
    [
        Cost(ONE_NAN),
        Cost(ONE_NAN, math.nan),
        Cost(ONE_NAN, letters=LetterWidths(math.nan)),
        Cost(ONE_NAN, letters=LetterWidths(1e-4, math.nan)),
        Cost.of_pure(ORDERS * math.nan, math.nan),
    ],
)
def test_costs_and_all_that_is_made_from_them(cost, accountant):
    budget = Budget(1e6, accountant=accountant)
    made = [cost, cost * 2, SMALL + cost, NOTHING.at_least(cost), cost.at_least(SMALL)]
    for each in [*made, cost.sampled(0.1)]:
        assert each.epsilon(1e-5, accountant) == math.inf
        assert not each.fits(budget)
        assert not admits(budget, each, SMALL, accountant)


def test_draws():
    with pytest.raises(ValueError, match="NaN"):
        Draws(math.nan, 0.5, 1)
