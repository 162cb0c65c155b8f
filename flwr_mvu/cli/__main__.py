"""`python -m flwr_mvu.cli`."""

from flwr_mvu.cli import main

if __name__ == "__main__":
    main()
