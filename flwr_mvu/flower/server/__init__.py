"""The strategies, their coordinator and their checkpoints."""
