"""The mod, and all that decides what leaves a node. It never imports the server.

Start at `answer` in mod.py, which takes a request through prepare.py, compute.py and release.py.
"""
