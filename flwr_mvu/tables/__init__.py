"""MVU tables: their design, verification and storage.

`design` returns a `table` from `closed_forms` or from a `search` over the linear `program`. No
guarantee rests on those: `verify` checks every table from its numbers alone.
"""
