"""Benchmark of table design."""

import os
import tempfile
import time

import numpy as np

from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu import design_table
from flwr_mvu.progress import track
from flwr_mvu.tables.program import Program
from flwr_mvu.tables.search import descend

# (epsilon, input bits, output bits, metric): the variance that a plain sequential LP found.
Design = tuple[float, int, int, str]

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
LARGEST = (2, 10, 5, "l1")
_RANDOM_STARTS = 40


def long_search(epsilon: float, input_bits: int, output_bits: int, metric: str) -> float:
    """Return the least variance from many random alphabets, each improved on the full grid."""
    program = Program(epsilon, 2**input_bits, 2**output_bits, metric)
    end = design_table(epsilon, input_bits, 1, metric).alphabet[1] - 0.5
    rng, found = np.random.default_rng(1), []
    for _ in range(_RANDOM_STARTS):
        inner = np.sort(rng.uniform(-1, 1, program.size - 2)) * rng.choice([0.5, end])
        letters = np.r_[-end, inner, end] * rng.uniform(1, 1.5) * program.scale
        found.append(descend(program, letters, steps=100))
    return min(solution.variance for solution in found if solution)


def measure(design: Design) -> Row:
    start = time.perf_counter()
    table = design_table(*design)
    seconds = time.perf_counter() - start
    variance = float(table.variances.mean())
    reference = long_search(*design) if design in OTHERS else REFERENCES.get(design, np.nan)
    grid = np.linspace(0, 1, len(table.probabilities))
    return dict(zip(("epsilon", "input_bits", "output_bits", "metric"), design, strict=True)) | {
        "variance": variance,
        "reference": reference,
        "ratio": variance / reference,
        "max_bias": float(np.abs(table.probabilities @ table.alphabet - grid).max()),
        "seconds": round(seconds, 4),
    }


def main() -> None:
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["FLWR_MVU_CACHE"] = empty_cache
        rows = [measure(design) for design in track([*REFERENCES, *OTHERS, LARGEST], "Designing")]
    save_rows(RESULTS / "table_design.csv", rows, show=True)
