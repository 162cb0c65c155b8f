"""A site's side of a study: its file, its table, and the questions that it admits."""
