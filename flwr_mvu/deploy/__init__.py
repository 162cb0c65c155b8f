"""Real nodes, their federation, and submitting runs. docs/deployment.md is the guide.

`node/` is a site's side and `coordinator/` the server's. The modules beside them serve both.
Flower's private API is used only in `adapter.py`, and the study only in `study.py`.
"""
