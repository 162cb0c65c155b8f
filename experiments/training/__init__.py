"""The training loop without Flower, its models and its tuning."""
