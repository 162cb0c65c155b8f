"""`design_table`, the public way to an MVU table, and its cache on disk."""

import contextlib
import logging

from flwr_mvu import checks
from flwr_mvu.files import cache_dir
from flwr_mvu.tables.closed_forms import EPSILON_RANGE, one_bit_table
from flwr_mvu.tables.table import Table
from flwr_mvu.tables.verify import MAX_INPUT_BITS, MAX_OUTPUT_BITS, METRICS

_SOLVER_VERSION = 1
logger = logging.getLogger(__name__)


def design_table(
    epsilon: float, input_bits: int = 9, output_bits: int = 1, metric: str = "l1"
) -> Table:
    """Return an unbiased, private table with the least mean variance that the search finds.

    One output bit has a closed form, which is optimal. Larger tables come from a local search by
    sequential linear programming, which takes from a second to a minute. Its result is never worse
    than one bit or, if strict, than randomized response. It is not known to be optimal.

    Searched tables are cached on disk, in the folder `FLWR_MVU_CACHE` if that is set. They are
    deterministic only for one version of the solver and one platform. To use one on many machines,
    design it once, and copy the file that `Table.save` writes.

    Parameters
    ----------
    epsilon : float
        The privacy of one letter, in the sense of `metric`, from 0.01 to 30.
    input_bits : int
        The table has `2 ** input_bits` rows, for 1 to 10 bits. They are evenly spaced in [0, 1].
    output_bits : int
        The bits of a letter, 1 to 5.
    metric : {"l1", "l2", "strict"}
        The largest log-ratio between grid inputs x and y is `epsilon * |x - y|` for "l1",
        `epsilon * (x - y) ** 2` for "l2", and `epsilon` for "strict".

    Examples
    --------
    >>> from flwr_mvu import design_table
    >>> design_table(1.0, input_bits=1, metric="strict").probabilities.round(3)
    array([[0.731, 0.269],
           [0.269, 0.731]])
    """
    epsilon = checks.number("epsilon", epsilon, *EPSILON_RANGE)
    input_bits = checks.integer("input_bits", input_bits, 1, MAX_INPUT_BITS)
    output_bits = checks.integer("output_bits", output_bits, 1, MAX_OUTPUT_BITS)
    checks.choice("metric", metric, METRICS)
    if output_bits == 1:
        return one_bit_table(epsilon, 2**input_bits, metric)

    name = f"v{_SOLVER_VERSION}-{metric}-{epsilon}-{input_bits}-{output_bits}.json"
    path = cache_dir() / "tables" / name
    with contextlib.suppress(OSError, ValueError):
        cached = Table.load(path)
        if design_of(cached) == (epsilon, input_bits, output_bits, metric):
            return cached

    from flwr_mvu.tables.search import search  # Loads the LP solver.

    table = search(epsilon, input_bits, output_bits, metric)
    try:
        table.save(path)
    except OSError as error:
        logger.warning("Could not cache the table (%s). Set FLWR_MVU_CACHE to a folder.", error)
    return table


def design_of(table: Table) -> tuple[float, int, int, str]:
    """Return the arguments of `design_table` that give a table of this size and guarantee."""
    return table.epsilon, table.input_bits, table.output_bits, table.metric
