"""The paper's results, and the later mechanisms beside them."""
