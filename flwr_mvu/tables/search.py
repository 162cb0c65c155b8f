"""Searches for the alphabet by sequential linear programming, on ever finer input grids."""

import contextlib
from collections.abc import Iterator

import numpy as np

from flwr_mvu.tables.closed_forms import one_bit_table, randomized_response_table
from flwr_mvu.tables.program import Program, Solution
from flwr_mvu.tables.repair import repaired
from flwr_mvu.tables.table import Table
from flwr_mvu.tables.verify import TableError

_COARSE_ROWS = {"l1": 32, "strict": 128}
_MAX_HOPS, _HOP_WORK = 20, 2**14
_TRIAL_STEPS, _FINAL_STEPS = 15, 60
_FINE_WORK = 2**15
"""Steps on a finer grid, times the number of its probabilities."""
_UNUSED = 1e-10
_ONE_BIT_SUFFICES = 5e-4
"""Below this log-ratio across the range, more letters lower the variance by under 0.05%."""


def search(epsilon: float, input_bits: int, output_bits: int, metric: str) -> Table:
    """Return the best of the searched table and the closed forms."""
    rows, size = 2**input_bits, 2**output_bits
    tables = list(_closed_forms(epsilon, rows, size, metric))
    if found := _searched(epsilon, rows, size, metric):
        with contextlib.suppress(TableError):
            tables.append(repaired(*found, epsilon, metric))
    return min(tables, key=lambda table: table.variances.mean())


def _closed_forms(epsilon: float, rows: int, size: int, metric: str) -> Iterator[Table]:
    """Yield the one-bit table and, if strict, randomized response, brought to the wanted shape."""
    tables = [one_bit_table(epsilon, rows, metric)]
    if metric == "strict":
        tables += [
            randomized_response_table(epsilon, bits=bits, kind=kind)
            for bits in range(2, size.bit_length())
            for kind in ("generalized", "bitwise")
        ]
    for table in tables:
        old, new = np.linspace(0, 1, len(table.probabilities)), np.linspace(0, 1, rows)
        probabilities, alphabet = np.zeros((rows, size)), np.full(size, table.alphabet[-1])
        alphabet[: len(table.alphabet)] = table.alphabet
        for letter, column in enumerate(table.probabilities.T):
            probabilities[:, letter] = np.interp(new, old, column)
        yield repaired(probabilities, alphabet, epsilon, metric)


def _searched(
    epsilon: float, rows: int, size: int, metric: str
) -> tuple[np.ndarray, np.ndarray] | None:
    if metric == "l2":  # Its neighbouring rows are bound like those of this L1 table.
        epsilon, metric = epsilon / (rows - 1), "l1"
    program = Program(epsilon, min(rows, _COARSE_ROWS[metric]), size, metric)
    if program.scale < _ONE_BIT_SUFFICES:
        return None
    overhang = -one_bit_table(epsilon, rows, metric).alphabet[0]
    starts = [start * program.scale for start in _starts(overhang, size)]
    trials = [descend(program, start, _TRIAL_STEPS) for start in starts]
    best = min(filter(None, trials), key=lambda solution: solution.variance, default=None)
    if best and metric == "strict":
        best = _hop(program, best)
    if best:
        best = descend(program, best.letters, _FINAL_STEPS)
    while best and program.rows < rows:
        program = Program(epsilon, min(rows, program.rows * 4), size, metric)
        best = descend(program, best.letters, _FINE_WORK // (program.rows * size + 1), 0.1)
    return _tidied(program, best) if best else None


def _starts(overhang: float, size: int) -> Iterator[np.ndarray]:
    """Yield alphabets, less 1/2, that reach past the one-bit table's in different ways."""
    even = np.linspace(-1, 1, size)
    for width in (0.45, 0.5):  # The best metric tables keep all but two letters inside the range.
        yield np.r_[-0.5 - overhang, np.linspace(-width, width, size - 2), 0.5 + overhang]
    for stretch, bend in ((1.05, 1), (1.5, 1), (2.5, 1), (2.5, 3)):
        yield 0.5 * even + overhang * stretch * even**bend
    rng = np.random.default_rng(0)
    for _ in range(3):
        yield (0.5 + 1.5 * overhang) * (even + rng.uniform(-1, 1, size) / size)


def descend(
    program: Program, letters: np.ndarray, steps: int, reach: float = 0.4
) -> Solution | None:
    """Improve an alphabet within a trust region that has one radius for each letter."""
    best = program.solve(letters, (letters**2).max() / program.scale**2)
    if best is None:
        return None
    gap = np.ptp(best.letters) / (program.size - 1)
    radii, last_move = np.full(program.size, reach * gap), np.zeros(program.size)
    for _ in range(steps):
        move = program.propose(best, radii)
        if move is None or np.abs(move).max() < 1e-6 * gap:
            break
        letters = _revived(best.letters + move, program.probabilities(best))
        trial = program.solve(letters, best.variance)
        if trial is None or trial.variance >= best.variance:
            radii /= 3
            continue
        settled = best.variance - trial.variance < 1e-6 * best.variance
        radii *= np.where(move * last_move < 0, 0.5, np.where(abs(move) > 0.9 * radii, 1.3, 1))
        best, last_move = trial, move
        if settled:
            break
    return best


def _hop(program: Program, best: Solution) -> Solution:
    """Restart near the best alphabet. A strict table has a local optimum at most grid points."""
    rng = np.random.default_rng(0)
    for _ in range(min(_MAX_HOPS, _HOP_WORK // (program.rows * program.size))):
        spread = rng.uniform(0.02, 0.25) * np.ptp(best.letters) / (program.size - 1)
        trial = descend(program, rng.normal(best.letters, spread), _TRIAL_STEPS, reach=0.05)
        if trial and trial.variance < best.variance:
            best = trial
    return best


def _revived(letters: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Move each unused letter into the gap where it promises most. That cannot do harm."""
    usage = probabilities.mean(axis=0)
    for unused in np.flatnonzero(usage < _UNUSED):
        order = [j for j in np.argsort(letters) if usage[j] >= _UNUSED]
        promise = np.diff(letters[order]) ** 2 * np.minimum(usage[order][1:], usage[order][:-1])
        pair = order[promise.argmax() :][:2]
        letters[unused], usage[unused] = letters[pair].mean(), usage[pair].mean()
    return letters


def _tidied(program: Program, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """Return (probabilities, alphabet) in order, with exact row sums and means."""
    order = np.argsort(solution.letters)
    probabilities, letters = program.probabilities(solution)[:, order], solution.letters[order]
    used = probabilities.max(axis=0) > _UNUSED
    probabilities[:, ~used] = 0
    constraints = np.vstack([used, used * letters])
    targets = np.column_stack(
        [np.ones(program.rows), program.scale * np.linspace(-0.5, 0.5, program.rows)]
    )
    correction = (targets - probabilities @ constraints.T) @ np.linalg.pinv(constraints).T
    return probabilities + correction * used, 0.5 + letters / program.scale
