"""What people are shown: pages, an epsilon in plain words, and a command's output.

The study, real nodes and `check` share these. Each page is one HTML file that loads nothing.
"""
