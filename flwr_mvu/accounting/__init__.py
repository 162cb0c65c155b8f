"""Privacy accounting: what a report costs, and whether a node may send another.

`bounds` has the mathematics, which docs/proofs.md proves. `cost` gathers the bounds of a report
into one value, `filters` holds a total against a `budget`, `spend` counts a node's reports, and
`ledger` stores that count.
"""
