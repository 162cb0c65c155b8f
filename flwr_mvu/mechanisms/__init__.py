"""The mechanisms: from a vector to private bytes, and from many payloads to their mean.

`base` has what all vector mechanisms share, and each other module has one kind. They are built from
`steps`, and take their bounds from `accounting.bounds`. `masking` serves the secure sum.
"""
