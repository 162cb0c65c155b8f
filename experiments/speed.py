"""Speed and memory beside Flower's code: `python -m experiments.speed`."""

from experiments.benchmarks.speed import main

if __name__ == "__main__":
    main()
