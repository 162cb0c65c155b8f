"""The paper's grids of private SGD, with many runs trained side by side."""
