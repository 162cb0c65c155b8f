"""The linear program for the best probabilities under a fixed, or nearly fixed, alphabet.

`search` solves it again and again as it moves the alphabet. For a small epsilon, rows are almost
equal and letters are huge. To keep the program well scaled, with s = min(1, the log-ratio allowed
across the whole range), it works with

    probability[i, j] = base[j] + s * change[i, j]      alphabet[j] = 1/2 + letter[j] / s

The mean letter need only be `gain` times the input, with `gain <= 1`. That makes every alphabet
feasible, and dividing the letters by the gain gives an unbiased table.

The variables are, in this order: the base and the change, the move of each letter, the gain, the
probability outside the base, and the mean letter of the base.
"""

import math
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from flwr_mvu.tables.verify import log_ratio_limit

_COST_SCALE = 1e3
_FEASIBILITY_TOLERANCE = 1e-9
_MIN_GAIN = 1e-3
_GAIN_REWARD = 2.2
"""In second moments. Stretching the alphabet trades gain at a rate of 2, so more keeps it at 1."""
# Limits count iterations, not seconds, so that results do not depend on the machine's load.
_SIMPLEX_ITERATIONS_PER_VARIABLE = 20
_INTERIOR_POINT_ITERATIONS = 300


class Solution(NamedTuple):
    """An unbiased table in the program's terms, up to the solver's tolerance."""

    letters: np.ndarray
    base: np.ndarray
    change: np.ndarray
    variance: float


class _Optimum(NamedTuple):
    """The variables of one solved program."""

    base: np.ndarray
    change: np.ndarray
    move: np.ndarray
    gain: float


class _Bounds(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


class Program:
    """The program for one size and constraint. Each solve starts from the last one's basis.

    Parameters
    ----------
    epsilon : float
        The table's epsilon.
    rows, size : int
        The number of its inputs, and of its letters.
    metric : str
        The table's metric.
    """

    def __init__(self, epsilon: float, rows: int, size: int, metric: str) -> None:
        self.rows = rows
        self.size = size
        self._is_strict = metric == "strict"
        limit = log_ratio_limit(epsilon, metric, rows)
        limit_across_range = limit if self._is_strict else limit * (rows - 1)
        self.scale = min(1.0, limit_across_range)
        self._inputs = np.linspace(-0.5, 0.5, rows)
        self._privacy_matrix = self._privacy_constraints(growth=math.expm1(limit))
        self._basis: highspy.HighsBasis | None = None

    def probabilities(self, solution: Solution) -> np.ndarray:
        """Return the probabilities that a solution stands for."""
        return solution.base + self.scale * solution.change

    def solve(self, letters: np.ndarray, expected_variance: float) -> Solution | None:
        """Return the best table with these letters, stretched if need be. None if HiGHS fails."""
        zeros = np.zeros((self.rows, self.size))
        start = Solution(letters, base=zeros[0], change=zeros, variance=expected_variance)
        optimum = self._optimise(start, radii=np.zeros(self.size))
        if optimum is None or optimum.gain < _MIN_GAIN:
            return None
        stretched = letters / optimum.gain
        probabilities = (optimum.base + self.scale * optimum.change).clip(0)
        errors = stretched / self.scale - self._inputs[:, None]
        variance = (probabilities * errors**2).sum() / self.rows
        return Solution(stretched, optimum.base, optimum.change, float(variance))

    def propose(self, around: Solution, radii: np.ndarray) -> np.ndarray | None:
        """Return the best move of each letter within `radii`, to first order, or else None."""
        optimum = self._optimise(around, radii)
        return None if optimum is None else optimum.move

    def _privacy_constraints(self, growth: float) -> sparse.csr_array:
        """Return the matrix A of `A @ (base, change) <= 0`, for ratios of at most `1 + growth`."""
        if self._is_strict:  # Each column lies between its base and exp(epsilon) times that.
            on_changes = sparse.eye_array(self.rows) * (self.scale / growth)
        else:  # A probability rises and falls by a limited factor from one row to the next.
            this_row = sparse.eye_array(self.rows - 1, self.rows)
            next_row = sparse.eye_array(self.rows - 1, self.rows, k=1)
            rise = (next_row - this_row) * (self.scale / growth)
            limits_on_rise = rise - self.scale * this_row
            limits_on_fall = -rise - self.scale * next_row
            on_changes = sparse.vstack([limits_on_rise, limits_on_fall])
        on_base = -np.ones((on_changes.shape[0], 1))
        for_one_letter = sparse.hstack([on_base, on_changes])
        return sparse.kron(for_one_letter, sparse.eye_array(self.size), format="csr")

    def _optimise(self, around: Solution, radii: np.ndarray) -> _Optimum | None:
        """Solve the program that is linearised at `around`, with letters that move by `radii`."""
        matrix, row_bounds = self._constraints(around)
        values = self._run(matrix, row_bounds, self._costs(around), self._variable_bounds(radii))
        if values is None:
            return None
        ends = np.cumsum([self.size, self.rows * self.size, self.size])
        base, change, move, scalars = np.split(values, ends)
        return _Optimum(base, change.reshape(self.rows, self.size), move, gain=float(scalars[0]))

    def _constraints(self, around: Solution) -> tuple[sparse.csc_array, _Bounds]:
        """Return the constraints that rows sum to 1, are unbiased, and are private."""

        def weighted_sums(weights: np.ndarray) -> sparse.coo_array:
            """Sum the base, and each row's change, with these weights for the letters."""
            of_changes = sparse.kron(sparse.eye_array(self.rows), weights[None])
            return sparse.block_diag([weights[None], of_changes])

        totals = weighted_sums(np.ones(self.size))
        means = weighted_sums(around.letters)
        means_by_move = np.vstack([around.base, around.change])
        means_by_gain = np.r_[0, -self._inputs][:, None]
        # What the base leaves over, each row's change must make up.
        link = np.vstack([[-self.scale], np.ones((self.rows, 1))])
        matrix = sparse.block_array(
            [
                [totals, None, None, -link, None],
                [means, means_by_move, means_by_gain, None, link],
                [self._privacy_matrix, None, None, None, None],
            ],
            format="csc",
        )

        upper = np.zeros(matrix.shape[0])
        upper[0] = 1
        equations = 2 * (self.rows + 1)
        lower = upper.copy()
        lower[equations:] = -np.inf
        return matrix, _Bounds(lower, upper)

    def _costs(self, around: Solution) -> np.ndarray:
        """Return the objective: the letters' mean second moment, less a reward for gain."""
        letters = around.letters
        usage = self.probabilities(around).mean(axis=0)
        second_moment = self.scale**2 * (around.variance + (self._inputs**2).mean())
        of_base = letters**2
        of_change = np.tile(letters**2 * self.scale / self.rows, self.rows)
        of_move = 2 * usage * letters
        of_gain = -_GAIN_REWARD * second_moment
        return np.r_[of_base, of_change, of_move, of_gain, 0, 0] * _COST_SCALE

    def _variable_bounds(self, radii: np.ndarray) -> _Bounds:
        # Row 0 is the base, and the others are the changes.
        lower = np.zeros((self.rows + 1, self.size))
        upper = np.full((self.rows + 1, self.size), np.inf)
        if not self._is_strict:
            if self.scale < 1:  # The base is the first row, and later rows may lie below it.
                upper[1] = 0
                lower[2:] = -np.inf
            else:  # No base is needed, and without it the program is sparser.
                upper[0] = 0
        return _Bounds(
            lower=np.r_[lower.ravel(), -radii, 0, -np.inf, -np.inf],
            upper=np.r_[upper.ravel(), radii, 1, np.inf, np.inf],
        )

    def _run(
        self,
        matrix: sparse.csc_array,
        row_bounds: _Bounds,
        costs: np.ndarray,
        variable_bounds: _Bounds,
    ) -> np.ndarray | None:
        """Return the optimal variables, or None if no method of HiGHS finds them."""
        model = highspy.HighsLp()
        model.num_row_, model.num_col_ = matrix.shape
        model.row_lower_, model.row_upper_ = row_bounds
        model.col_lower_, model.col_upper_ = variable_bounds
        model.col_cost_ = costs
        model.a_matrix_.start_ = matrix.indptr
        model.a_matrix_.index_ = matrix.indices
        model.a_matrix_.value_ = matrix.data

        methods = ["ipm", "simplex"]
        if self._basis is not None:
            methods.insert(0, "simplex")  # Only simplex gains from a warm start.
        for method in methods:
            solver = _new_solver(method, variables=len(costs))
            solver.passModel(model)
            if self._basis is not None:
                solver.setBasis(self._basis)
            solver.run()
            if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                self._basis = solver.getBasis()
                return np.array(solver.getSolution().col_value)
            self._basis = None
        return None


def _new_solver(method: str, variables: int) -> highspy.Highs:
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("solver", method)
    solver.setOptionValue("primal_feasibility_tolerance", _FEASIBILITY_TOLERANCE)
    solver.setOptionValue("simplex_iteration_limit", _SIMPLEX_ITERATIONS_PER_VARIABLE * variables)
    solver.setOptionValue("ipm_iteration_limit", _INTERIOR_POINT_ITERATIONS)
    return solver
