"""The one reader of a site's file. docs/files.md says what it does.

    source (the site's settings) -> table (headings and cells) -> reader (persons and values)

The file and the site's settings decide how rows are found. A study only says which columns it wants
and what their cells mean. No row has a say in that, which rules out libraries that guess from rows.
All but `isolation` and `detection` need only the standard library, as predict.py holds a copy.
"""
