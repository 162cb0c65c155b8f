"""Reading CSV files as people save them. No row changes how another is read.

That rules out the libraries that guess a separator, an encoding or a type from the rows.
`lines`, `rows` and `cells` need only the standard library, as a study's predict.py holds a copy.
"""
