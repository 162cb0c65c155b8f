"""Trying an app on a node's own data, for `flwr-mvu check` and `flwr-mvu node approve`.

A real node hides its failures from the server, so they must be found beforehand. `trials.py` has
the order of the work. `server_side.py` gets messages from the app's ServerApp, `node_side.py` hands
them to its ClientApp, and `verdicts.py` judges the results. Nothing is spent or sent.
"""
