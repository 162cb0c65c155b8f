"""`design_table`: argument checks, and the cache on disk."""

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

    One output bit has a closed form, which is optimal. Larger tables come from a deterministic
    local search and are cached on disk.

    Examples
    --------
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
    path, wanted = cache_dir() / "tables" / name, (epsilon, input_bits, output_bits, metric)
    with contextlib.suppress(OSError, ValueError):
        table = Table.load(path)
        if (table.epsilon, table.input_bits, table.output_bits, table.metric) == wanted:
            return table

    from flwr_mvu.tables.search import search  # Loads the LP solver.

    table = search(*wanted)
    try:
        table.save(path)
    except OSError as error:
        logger.warning("Could not cache the table (%s). Set FLWR_MVU_CACHE to a folder.", error)
    return table
