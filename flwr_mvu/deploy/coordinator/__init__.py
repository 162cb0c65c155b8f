"""The coordinator's side: a SuperLink, its public port, and the runs on it."""
