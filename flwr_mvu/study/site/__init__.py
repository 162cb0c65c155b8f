"""A site's side of a study. It imports nothing of the server's analyses.

`file` finds the site's file and its settings, with `folders` for a simulation and `run_copy` for a
real node, and `table` holds what was read. `admission` decides whether a question is answered, and
`prediction` has the site's part in training and scoring. `review` and `proposed_settings` look at
all rows for the operator, and nothing of theirs reaches the server.
"""
