"""The paper's results and the benchmarks. results/README.md says how to run them."""
