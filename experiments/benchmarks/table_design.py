"""The variance and the time of table design, beside the best tables that are known."""

import os
import tempfile
import time

import numpy as np

from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu import design_table
from flwr_mvu.progress import track
from flwr_mvu.tables.program import Program
from flwr_mvu.tables.search import descend

Design = tuple[float, int, int, str]
"""Epsilon, input bits, output bits and metric."""

REFERENCES: dict[Design, float] = {
    (1, 3, 3, "strict"): 0.985272,
    (3, 3, 3, "strict"): 0.068539,
    (5, 3, 3, "strict"): 0.011945,
    (10, 3, 3, "strict"): 0.000078,
    (0.5, 5, 3, "l1"): 4.827857,
    (1, 5, 3, "l1"): 1.361049,
    (2.5, 5, 3, "l1"): 0.261033,
    (10, 5, 3, "l2"): 10.965133,
    (1, 9, 1, "l1"): 2.163407,
    (4, 9, 3, "l1"): 0.113814,
}
"""The variance that a plain sequential LP found."""
OTHERS: list[Design] = [
    (0.3, 4, 2, "strict"),
    (1.7, 4, 3, "strict"),
    (2.2, 5, 2, "strict"),
    (7, 5, 3, "strict"),
    (4, 4, 4, "strict"),
    (20, 7, 3, "strict"),
    (0.05, 5, 3, "l1"),
    (7, 4, 2, "l1"),
    (20, 5, 3, "l1"),
    (12, 7, 3, "l1"),
    (25, 3, 3, "l2"),
    (2, 5, 2, "l2"),
]
"""These are compared with `long_search`."""
LARGEST = (2, 10, 5, "l1")
_RANDOM_STARTS = 40


def long_search(epsilon: float, input_bits: int, output_bits: int, metric: str) -> float:
    """Return the least variance from many random alphabets, each improved on the full grid."""
    program = Program(epsilon, 2**input_bits, 2**output_bits, metric)
    end = design_table(epsilon, input_bits, output_bits=1, metric=metric).alphabet[1] - 0.5
    rng = np.random.default_rng(1)
    solutions = []
    for _ in range(_RANDOM_STARTS):
        inner = np.sort(rng.uniform(-1, 1, program.size - 2)) * rng.choice([0.5, end])
        letters = np.r_[-end, inner, end] * rng.uniform(1, 1.5) * program.scale
        solutions.append(descend(program, letters, steps=100))
    return min(solution.variance for solution in solutions if solution)


def measure(design: Design) -> Row:
    """Design a table, and return its variance, its largest bias and the time that it took."""
    epsilon, input_bits, output_bits, metric = design
    start = time.perf_counter()
    table = design_table(*design)
    seconds = time.perf_counter() - start
    variance = float(table.variances.mean())
    reference = long_search(*design) if design in OTHERS else REFERENCES.get(design, np.nan)
    grid = np.linspace(0, 1, len(table.probabilities))
    return {
        "epsilon": epsilon,
        "input_bits": input_bits,
        "output_bits": output_bits,
        "metric": metric,
        "variance": variance,
        "reference": reference,
        "ratio": variance / reference,
        "max_bias": float(np.abs(table.probabilities @ table.alphabet - grid).max()),
        "seconds": round(seconds, 4),
    }


def main() -> None:
    """Write table_design.csv."""
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["FLWR_MVU_CACHE"] = empty_cache
        rows = [measure(design) for design in track([*REFERENCES, *OTHERS, LARGEST], "Designing")]
    save_rows(RESULTS / "table_design.csv", rows, show=True)
