"""Client-level local DP for many devices."""
