"""A Flower app with local differential privacy."""
