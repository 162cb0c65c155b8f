"""Data sets, features and models of the image apps in strategies/. It needs the `vision` extra.

An app starts at `features.load_examples`, which takes images from `datasets` and passes them
through one of the `extractors`. `linear`, `models` and `centring` hold the classifiers. The plugin
imports nothing from here.
"""
