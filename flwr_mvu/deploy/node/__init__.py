"""A site's node, which runs only what its operator has approved."""
