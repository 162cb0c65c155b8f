"""The server's side of a study: the analyses. They ask for sums, and know no Flower.

An analysis is ordinary code that gets each noisy sum from an `interface.Ask`, and fills in an
`interface.AnalysisResult`. It computes from those sums alone, so it spends nothing more. Given the
same answers it asks the same questions, so to resume one is to run it again.

Each begins with `ranges`, which finds where the values lie. `table`, `curves`, `regression` and
`prediction` go on from there, and `tails` helps two of them to choose what to clip. `rehearsal`
answers the questions from a table in memory, with which `planning` foresees the intervals' widths.
"""
