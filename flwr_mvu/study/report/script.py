"""predict.py: the predictor and the one reader, as a single file that needs no package."""

import inspect
import re
from importlib import import_module

from flwr_mvu.files import PathLike, read_text, unicode_encoding
from flwr_mvu.progress import printable

_READER = "findings cells dates source lines rows header formats table columns ids combining reader"
MODULES = [
    *(
        "flwr_mvu.queries.text_cells" if name == "cells" else f"flwr_mvu.study.reader.{name}"
        for name in _READER.split()
    ),
    "flwr_mvu.study.analyses.predictor",
]
_START = f'''"""Predictions of the model in model.json. For CSV it needs nothing but Python 3.11.

    python predict.py rows.csv > predictions.csv
    python predict.py export.xlsx north/node.toml > predictions.csv

    from predict import Model
    Model("model.json").predict({{"age": 61, "sex": "female"}})

It holds a copy of the reader with which the sites read their files.
"""

import codecs
import os
from pathlib import Path

PathLike = {PathLike}


def isolated_table(*arguments):
    return typed_table(*arguments)
'''


def predict_script() -> bytes:
    parts = [unicode_encoding, read_text, printable, *map(import_module, MODULES)]
    code = "\n\n".join([_START, *map(inspect.getsource, parts)])  # type: ignore[arg-type]
    return re.sub(r"(?m)^from flwr_mvu\S* import (\([^)]*\)|.*)\n", "", code).encode()
