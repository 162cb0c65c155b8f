"""The mod, and all that decides what leaves a node. It never imports the server."""
