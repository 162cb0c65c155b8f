"""A CNN on rows of a Hugging Face Dataset, with example-level privacy."""
