"""Variance and time of table design: `python -m experiments.table_design`."""

from experiments.benchmarks.table_design import main

if __name__ == "__main__":
    main()
