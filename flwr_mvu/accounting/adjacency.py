"""The adjacency relations: which pairs of inputs a guarantee compares."""

REPLACE = "replace"
"""Any two clipped updates. This is local differential privacy."""
ZERO_OUT = "zero-out"
"""A clipped update and the zero update."""
ADD_REMOVE = "add-remove"
"""Two sums of clipped per-example gradients that differ by one example."""

DISTANCES = {REPLACE: 2.0, ZERO_OUT: 1.0, ADD_REMOVE: 1.0}
"""The L2 sensitivity under each adjacency: how far apart adjacent inputs can be, in clip norms."""
