"""The sums that a study asks of its sites, beside those that any app may ask for."""
