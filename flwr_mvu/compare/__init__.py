"""Running an app under each mechanism and epsilon, and showing what privacy costs it.

`measuring` does one run, which gives a `Row`. A `Comparison` of rows makes the table, the CSV file
and the plot. `in_memory` joins the two for a notebook.

For `flwr-mvu compare`, `folder` joins them. It takes a `Snapshot` of the files that `sources`
finds, and hands each run that the `Store` lacks to `workers` or to a `cluster` as a `Job`.
"""

from flwr_mvu.compare.comparison import Comparison
from flwr_mvu.compare.in_memory import compare_mechanisms
from flwr_mvu.compare.rows import Row, Run

__all__ = ["Comparison", "Row", "Run", "compare_mechanisms"]
