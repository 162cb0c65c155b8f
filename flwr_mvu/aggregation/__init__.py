"""The server's way to a sum, without Flower. No node's guarantee rests on any of it.

Start at `driver`, which takes a run from its first hello to its end. It gets each sum from the
`aggregator`, and the `journal` keeps the answers and the spend in a `checkpoint`.
"""
