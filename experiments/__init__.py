"""The paper's results and the benchmarks. docs/results.md says how to run them."""
