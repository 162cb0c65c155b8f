"""Rival mechanisms, for comparison only. They use NumPy's generator, which is not secure.

Each takes vectors as rows, with norm at most 1, and returns one decoded report for each. All are
calibrated to replace adjacency: any two such vectors.
"""
