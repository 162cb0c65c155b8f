"""The steps that mechanisms are made of. None of them imports a mechanism.

An update is clipped (`clipping`), spread by a `rotation` or shortened by a `sketch`, turned into
letters (`channels`, `discrete_gaussian`) or into an index (`codebook`, `selection`), and packed
(`segments`, `payload`). `pipeline` joins MVU's steps, and `calibration` fits them to a budget.
"""
