"""The linear program for the best probabilities under a fixed, or nearly fixed, alphabet.

For a small epsilon, rows are almost equal and letters are huge. To keep the program well scaled,
with s = min(1, the log-ratio allowed across the whole range), it works with

    probability[i, j] = base[j] + s * change[i, j]      alphabet[j] = 1/2 + letter[j] / s

The mean letter need only be `gain` times the input, with `gain <= 1`. That makes every alphabet
feasible, and dividing the letters by the gain gives an unbiased table.
"""

import math
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from flwr_mvu.tables.verify import log_ratio_limit

_COST_SCALE = 1e3
_TOLERANCE = 1e-9
_GAIN_REWARD = 2.2
"""In second moments. Stretching the alphabet trades gain at a rate of 2, so more keeps it at 1."""


class Solution(NamedTuple):
    """An unbiased table, up to the solver's tolerance."""

    letters: np.ndarray
    base: np.ndarray
    change: np.ndarray
    variance: float


class Program:
    """The program for one size and constraint. Each solve starts from the last one's basis."""

    def __init__(self, epsilon: float, rows: int, size: int, metric: str) -> None:
        self.rows, self.size, self._strict = rows, size, metric == "strict"
        limit = log_ratio_limit(epsilon, metric, rows)
        self.scale = min(1.0, limit * (1 if self._strict else rows - 1))
        self._inputs = np.linspace(-0.5, 0.5, rows)
        self._ratios = self._ratio_constraints(math.expm1(limit))
        self._basis: highspy.HighsBasis | None = None

    def probabilities(self, solution: Solution) -> np.ndarray:
        return solution.base + self.scale * solution.change

    def solve(self, letters: np.ndarray, expected_variance: float) -> Solution | None:
        """Return the best table with these letters, stretched if need be. None if HiGHS fails."""
        zeros = np.zeros((self.rows, self.size))
        fixed = Solution(letters, zeros[0], zeros, expected_variance)
        if (result := self._optimise(fixed, np.zeros(self.size))) is None:
            return None
        base, change, _, gain = result
        if gain < 1e-3:
            return None
        errors = letters / gain / self.scale - self._inputs[:, None]
        variance = ((base + self.scale * change).clip(0) * errors**2).sum() / self.rows
        return Solution(letters / gain, base, change, float(variance))

    def propose(self, around: Solution, radii: np.ndarray) -> np.ndarray | None:
        """Return the best move of each letter within `radii`, to first order."""
        result = self._optimise(around, radii)
        return None if result is None else result[2]

    def _ratio_constraints(self, growth: float) -> sparse.csr_array:
        """Return the rows A of the privacy constraints `A @ (base, change) <= 0`."""
        rows, scale = self.rows, self.scale
        if self._strict:  # Each column lies between its base and e^epsilon times that.
            changes = sparse.eye_array(rows) * (scale / growth)
        else:
            this, following = (sparse.eye_array(rows - 1, rows, k=k) for k in (0, 1))
            rise = (following - this) * (scale / growth)
            changes = sparse.vstack([rise - scale * this, -rise - scale * following])
        per_column = sparse.hstack([-np.ones((changes.shape[0], 1)), changes])
        return sparse.kron(per_column, sparse.eye_array(self.size), format="csr")

    def _optimise(
        self, around: Solution, radii: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float] | None:
        """Solve for (base, change, move of the letters, gain), linearised at `around`."""
        rows, size, scale, letters = self.rows, self.size, self.scale, around.letters
        each_row, ones = sparse.eye_array(rows), np.ones((rows, 1))
        # Columns: base and change | move | gain | mass outside the base | mean letter of the base
        table = sparse.block_diag([np.ones((1, size)), sparse.kron(each_row, np.ones((1, size)))])
        means = sparse.block_diag([letters[None], sparse.kron(each_row, letters[None])])
        link = np.vstack([[-scale], ones])
        moved = np.vstack([around.base, around.change])
        gain = np.r_[0, -self._inputs][:, None]
        matrix = sparse.block_array(
            [
                [table, None, None, -link, None],
                [means, moved, gain, None, link],
                [self._ratios, None, None, None, None],
            ],
            format="csc",
        )
        upper = np.zeros(matrix.shape[0])
        upper[0] = 1
        lower = np.where(np.arange(len(upper)) < 2 * (rows + 1), upper, -np.inf)

        usage = self.probabilities(around).mean(axis=0)
        moment = scale**2 * (around.variance + (self._inputs**2).mean())
        costs = np.r_[
            letters**2,
            np.tile(letters**2 * scale / rows, rows),
            2 * usage * letters,
            [-_GAIN_REWARD * moment, 0, 0],
        ]
        low, high = self._table_bounds()
        bounds = np.r_[low, -radii, 0, -np.inf, -np.inf], np.r_[high, radii, 1, np.inf, np.inf]
        values = self._run(matrix, (lower, upper), costs * _COST_SCALE, bounds)
        if values is None:
            return None
        base, change, move, rest = np.split(values, np.cumsum([size, rows * size, size]))
        return base, change.reshape(rows, size), move, float(rest[0])

    def _table_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = (np.full((self.rows + 1, self.size), bound) for bound in (0.0, np.inf))
        if not self._strict and self.scale < 1:  # The base is the first row.
            high[1], low[2:] = 0, -np.inf
        elif not self._strict:  # No base is needed, and without it the program is sparser.
            high[0] = 0
        return low.ravel(), high.ravel()

    def _run(
        self,
        matrix: sparse.csc_array,
        row_bounds: tuple[np.ndarray, np.ndarray],
        costs: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray | None:
        model = highspy.HighsLp()
        model.num_row_, model.num_col_ = matrix.shape
        model.row_lower_, model.row_upper_ = row_bounds
        model.col_lower_, model.col_upper_ = bounds
        model.col_cost_ = costs
        stored = model.a_matrix_
        stored.start_, stored.index_, stored.value_ = matrix.indptr, matrix.indices, matrix.data
        # Limits count iterations, not seconds, so that results do not depend on the machine's load.
        for method in ["simplex"] * (self._basis is not None) + ["ipm", "simplex"]:
            solver = highspy.Highs()
            solver.setOptionValue("output_flag", False)
            solver.setOptionValue("solver", method)
            solver.setOptionValue("primal_feasibility_tolerance", _TOLERANCE)
            solver.setOptionValue("simplex_iteration_limit", 20 * len(costs))
            solver.setOptionValue("ipm_iteration_limit", 300)
            solver.passModel(model)
            if self._basis is not None:
                solver.setBasis(self._basis)
            solver.run()
            if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                self._basis = solver.getBasis()
                return np.array(solver.getSolution().col_value)
            self._basis = None
        return None
