"""A dry run of an app on a node's own data, for `flwr-mvu check`."""
