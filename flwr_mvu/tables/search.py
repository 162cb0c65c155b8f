"""The search for a table's alphabet, by sequential linear programming.

It descends from nine starts on a coarse grid of inputs, restarts near the best one if the table is
strict, and refines that on ever finer grids. `design_table` calls it for more than one output bit.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from flwr_mvu.tables.closed_forms import RESPONSE_KINDS, one_bit_table, randomized_response_table
from flwr_mvu.tables.program import Program, Solution
from flwr_mvu.tables.repair import repaired
from flwr_mvu.tables.table import Table
from flwr_mvu.tables.verify import TableError

_COARSE_ROWS = {"l1": 32, "strict": 128}
_GRID_GROWTH = 4
_RANDOM_STARTS = 3
_TRIAL_STEPS = 15
_FINAL_STEPS = 60
_MAX_RESTARTS = 20
_RESTART_WORK = 2**14
"""Restarts, times the number of the grid's probabilities."""
_FINE_WORK = 2**15
"""Steps on a finer grid, times the number of its probabilities."""

# The trust region: its first radius, as a share of the mean gap between letters, and its changes.
_START_RADIUS = 0.4
_FINE_RADIUS = 0.1
_RESTART_RADIUS = 0.05
_SHRINKAGE_ON_FAILURE = 3
_FACTOR_ON_REVERSAL = 0.5
_FACTOR_AT_THE_EDGE = 1.3
_NEAR_THE_EDGE = 0.9
_TOLERANCE = 1e-6

_UNUSED = 1e-10
"""A letter with a smaller probability counts as never sent."""
_ONE_BIT_SUFFICES = 5e-4
"""Below this log-ratio across the range, more letters lower the variance by under 0.05%."""


def search(epsilon: float, input_bits: int, output_bits: int, metric: str) -> Table:
    """Return the best of the searched table and the closed forms."""
    rows = 2**input_bits
    size = 2**output_bits
    tables = [_resized(table, rows, size) for table in _closed_forms(epsilon, rows, size, metric)]
    found = _search_alphabet(epsilon, rows, size, metric)
    if found is not None:
        probabilities, alphabet = found
        with contextlib.suppress(TableError):
            tables.append(repaired(probabilities, alphabet, epsilon, metric))
    return min(tables, key=lambda table: table.variances.mean())


def _closed_forms(epsilon: float, rows: int, size: int, metric: str) -> Iterator[Table]:
    """Yield the one-bit table and, if strict, randomized response with up to `size` letters."""
    yield one_bit_table(epsilon, rows, metric)
    if metric == "strict":
        for bits in range(2, size.bit_length()):
            for kind in RESPONSE_KINDS:
                yield randomized_response_table(epsilon, bits=bits, kind=kind)


def _resized(table: Table, rows: int, size: int) -> Table:
    """Return the table interpolated to `rows` rows, and padded with unused letters to `size`."""
    old_grid = np.linspace(0, 1, len(table.probabilities))
    new_grid = np.linspace(0, 1, rows)
    probabilities = np.zeros((rows, size))
    for letter, column in enumerate(table.probabilities.T):
        probabilities[:, letter] = np.interp(new_grid, old_grid, column)
    alphabet = np.full(size, table.alphabet[-1])
    alphabet[: len(table.alphabet)] = table.alphabet
    return repaired(probabilities, alphabet, table.epsilon, table.metric)


def _search_alphabet(
    epsilon: float, rows: int, size: int, metric: str
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the probabilities and the alphabet of a nearly valid table, if one is found."""
    if metric == "l2":  # Its neighbouring rows are bound like those of this L1 table.
        return _search_alphabet(epsilon / (rows - 1), rows, size, metric="l1")
    program = Program(epsilon, min(rows, _COARSE_ROWS[metric]), size, metric)
    if program.scale < _ONE_BIT_SUFFICES:
        return None

    overhang = -one_bit_table(epsilon, rows, metric).alphabet[0]
    trials = [
        descend(program, start * program.scale, _TRIAL_STEPS) for start in _starts(overhang, size)
    ]
    solutions = [trial for trial in trials if trial is not None]
    if not solutions:
        return None
    best_trial = min(solutions, key=lambda solution: solution.variance)
    if metric == "strict":
        best_trial = _restart_nearby(program, best_trial)

    best = descend(program, best_trial.letters, _FINAL_STEPS)
    while best is not None and program.rows < rows:
        program = Program(epsilon, min(rows, program.rows * _GRID_GROWTH), size, metric)
        steps = _FINE_WORK // (program.rows * size + 1)
        best = descend(program, best.letters, steps, radius=_FINE_RADIUS)
    return None if best is None else _tidied(program, best)


def _starts(overhang: float, size: int) -> Iterator[np.ndarray]:
    """Yield alphabets, less 1/2, that reach past the one-bit table's in different ways."""
    # The best metric tables keep all but two letters inside the range.
    for half_width in (0.45, 0.5):
        inner_letters = np.linspace(-half_width, half_width, size - 2)
        yield np.r_[-0.5 - overhang, inner_letters, 0.5 + overhang]

    evenly_spaced = np.linspace(-1, 1, size)
    for stretch, power in ((1.05, 1), (1.5, 1), (2.5, 1), (2.5, 3)):
        yield 0.5 * evenly_spaced + overhang * stretch * evenly_spaced**power

    rng = np.random.default_rng(0)
    for _ in range(_RANDOM_STARTS):
        jitter = rng.uniform(-1, 1, size) / size
        yield (0.5 + 1.5 * overhang) * (evenly_spaced + jitter)


def descend(
    program: Program, letters: np.ndarray, steps: int, radius: float = _START_RADIUS
) -> Solution | None:
    """Return a local optimum near an alphabet, or None if the solver fails at the start.

    Parameters
    ----------
    program : Program
        The table's size and constraint.
    letters : ndarray
        The alphabet to start from, in the program's terms.
    steps : int
        The most moves to try.
    radius : float
        How far a letter may move at first, as a share of the mean gap between letters. Each letter
        then has a trust region of its own.
    """
    best = program.solve(letters, expected_variance=(letters**2).max() / program.scale**2)
    if best is None:
        return None
    mean_gap = np.ptp(best.letters) / (program.size - 1)
    radii = np.full(program.size, radius * mean_gap)
    last_move = np.zeros(program.size)
    for _ in range(steps):
        move = program.propose(best, radii)
        if move is None or np.abs(move).max() < _TOLERANCE * mean_gap:
            break
        letters = _with_unused_moved(best.letters + move, program.probabilities(best))
        trial = program.solve(letters, best.variance)
        if trial is None or trial.variance >= best.variance:
            radii /= _SHRINKAGE_ON_FAILURE
            continue
        has_converged = best.variance - trial.variance < _TOLERANCE * best.variance
        best = trial
        if has_converged:
            break
        radii *= _radius_factors(move, last_move, radii)
        last_move = move
    return best


def _radius_factors(move: np.ndarray, last_move: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return less than 1 for each letter that turned back, and more for one that was held back."""
    factors = np.ones(len(move))
    factors[np.abs(move) > _NEAR_THE_EDGE * radii] = _FACTOR_AT_THE_EDGE
    factors[move * last_move < 0] = _FACTOR_ON_REVERSAL
    return factors


def _restart_nearby(program: Program, best: Solution) -> Solution:
    """Try random starts near the best alphabet, as a strict table has many local optima."""
    rng = np.random.default_rng(0)
    restarts = min(_MAX_RESTARTS, _RESTART_WORK // (program.rows * program.size))
    for _ in range(restarts):
        deviation = rng.uniform(0.02, 0.25) * np.ptp(best.letters) / (program.size - 1)
        start = rng.normal(best.letters, deviation)
        trial = descend(program, start, _TRIAL_STEPS, radius=_RESTART_RADIUS)
        if trial is not None and trial.variance < best.variance:
            best = trial
    return best


def _with_unused_moved(letters: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Move each unused letter into the gap where it promises most. That cannot do harm."""
    usage = probabilities.mean(axis=0)
    for unused in np.flatnonzero(usage < _UNUSED):
        in_order = [letter for letter in np.argsort(letters) if usage[letter] >= _UNUSED]
        gaps = np.diff(letters[in_order])
        usage_at_gaps = np.minimum(usage[in_order][1:], usage[in_order][:-1])
        best_gap = (gaps**2 * usage_at_gaps).argmax()
        neighbours = in_order[best_gap : best_gap + 2]
        letters[unused] = letters[neighbours].mean()
        usage[unused] = usage[neighbours].mean()
    return letters


def _tidied(program: Program, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return (probabilities, alphabet) in order, with exact row sums and means."""
    order = np.argsort(solution.letters)
    letters = solution.letters[order]
    probabilities = program.probabilities(solution)[:, order]
    is_used = probabilities.max(axis=0) > _UNUSED
    probabilities[:, ~is_used] = 0

    # The least change to the used letters' probabilities that gives each row its sum and mean.
    constraints = np.vstack([is_used, np.where(is_used, letters, 0)])
    wanted_means = program.scale * np.linspace(-0.5, 0.5, program.rows)
    wanted = np.column_stack([np.ones(program.rows), wanted_means])
    correction = (wanted - probabilities @ constraints.T) @ np.linalg.pinv(constraints).T
    correction[:, ~is_used] = 0
    return probabilities + correction, 0.5 + letters / program.scale
