"""Reference computations that share no code with the package."""

import itertools

import numpy as np
from scipy.special import logsumexp
from scipy.stats import binom

FALSE_ALARM = 1e-10
"""Each statistical assertion fails by chance at most this often."""


def row_at(probabilities, x):
    """The output distribution at x in [-1, 1]: dithering interpolates the rows."""
    grid = np.linspace(-1, 1, len(probabilities))
    return np.array([np.interp(x, grid, column) for column in probabilities.T])


def divergence(p, q, orders):
    used = p > 0
    logs = np.outer(orders, np.log(p[used])) + np.outer(1 - orders, np.log(q[used]))
    return logsumexp(logs, axis=1) / (orders - 1)


def joint_divergence(rows_x, rows_y, orders):
    """The divergence between two product distributions, by listing every output."""
    p, q = (np.prod(list(itertools.product(*rows)), axis=1) for rows in (rows_x, rows_y))
    return divergence(p, q, orders)


def assert_frequencies(counts, total, probabilities):
    """Exact binomial tails, with a union bound over the counts."""
    tail = FALSE_ALARM / (2 * np.size(counts))
    assert (binom.cdf(counts, total, probabilities) >= tail).all()
    assert (binom.sf(np.asarray(counts) - 1, total, probabilities) >= tail).all()


def hoeffding(width, samples, checks=1):
    """How far a mean of independent values in a range of `width` can stray."""
    return width * np.sqrt(np.log(2 * checks / FALSE_ALARM) / (2 * samples))
