"""The files that a study leaves. They are made from its released sums alone.

`results` writes them all. `model` puts a prediction into model.json, and `script` has predict.py.
`study` fills in report.html from the `templates`, with the tables and figures that `views` and
`charts` arrange, the paragraph of `methods`, and the words of `inclusion`.
"""
