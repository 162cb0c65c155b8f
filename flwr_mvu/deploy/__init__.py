"""Real nodes, their federation, and submitting runs. docs/deployment.md is the guide."""
