"""The sums that a study asks of its sites, beside those that any app may ask for.

`design` has the functions of one row that a formula and a `where` become. `histograms`, `curves`
and `regression` each have one query, which says what a person adds to a sum, bounds its norm by 1,
and reads the noisy total. They know nothing of a study's settings.

A query travels as its class's name and its fields, and checkpoints and ledgers hold that text. So
the names of `Histograms`, `Curves` and `Scores`, and the names and order of all their fields at any
depth, are a stored format.
"""
