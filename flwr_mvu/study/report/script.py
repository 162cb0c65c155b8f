"""The predict.py that a study puts beside its model."""

from pathlib import Path

from flwr_mvu.study.report import predictor


def predict_script() -> bytes:
    """Return the text of predict.py, which is the module `predictor` as it stands."""
    return Path(predictor.__file__).read_bytes()
