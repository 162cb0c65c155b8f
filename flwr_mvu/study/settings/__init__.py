"""What a study declares in its run config. The server and each site read it for themselves.

`study` is the way in, and has the whole of it. It takes the declared columns from `columns`, and
the analyses from `analysis`. An analysis's formula and `where` are split into tokens by `syntax`,
parsed by `formulas` and `conditions`, and held against its kind by `formula_rules`. `label` turns
that short setting into a declared prediction, and `inputs` lists what a prediction is made from.
"""
