"""The one reader of a site's file. docs/files.md says what it does.

A file passes through these modules:

1. `source` has the site's own settings.
2. `lines` and `rows` split a text file. `formats` reads any other, in the process of `isolation`,
   with `parquet`, `workbooks` or `statistical`.
3. `table` finds the `header`, and gives the cells of either kind of file.
4. `reader` turns cells into persons and values, with `ids`, `columns`, `labels`, `dates` and
   `combining`.

Privacy needs three things of them. A cell's value follows from its own text, the file's header and
the settings. The settings are fixed before a message is answered. No row changes how another is
split, or decides a refusal. That rules out libraries that guess from rows. Only `detection` looks
at many rows, to propose settings to the operator. What looks wrong goes into `findings`, which stay
at the site.
"""
