"""A model's named arrays: which are trained, which are constant, and which follow others."""
