"""LoRA on a small transformer, with example-level privacy."""
