"""Error and bias beside Gaussian noise: `python -m experiments.error`."""

from experiments.benchmarks.error import main

if __name__ == "__main__":
    main()
