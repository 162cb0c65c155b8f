"""Centring and whitening from random pen strokes, which are public: they use no training data."""

from functools import cache

import numpy as np
from PIL import Image, ImageDraw
from scipy.interpolate import make_interp_spline
from scipy.linalg import eigh

from flwr_mvu.vision.features import scattering_features

COMPONENTS = 383
"""With the bias, ten classes make 3,840 parameters: at one bit each, a payload of 512 bytes."""
_NORM = 30.0
_IMAGES = 10_000
_OVERSAMPLING = 4


def _stroke(rng: np.random.Generator) -> np.ndarray:
    """Draw a smooth random curve in MNIST's published format: in a 20x20 box, centred by mass."""
    points = rng.random((rng.integers(3, 8), 2))
    curve = make_interp_spline(np.linspace(0, 1, len(points)), points, k=2)(np.linspace(0, 1, 60))
    curve = (curve - curve.min(axis=0)) / np.ptp(curve, axis=0) * [rng.uniform(5, 17), 17]
    curve = (curve - curve.mean(axis=0) + 14) * _OVERSAMPLING
    image = Image.new("L", (28 * _OVERSAMPLING,) * 2)
    width = int(rng.uniform(1.8, 3.4) * _OVERSAMPLING)
    ImageDraw.Draw(image).line(curve.ravel().tolist(), fill=255, width=width, joint="curve")
    return np.asarray(image.reduce(_OVERSAMPLING))[None]


@cache
def stroke_statistics() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean of the strokes' features, and their main variances and directions."""
    rng = np.random.default_rng(0)
    features = scattering_features(np.stack([_stroke(rng) for _ in range(_IMAGES)])).astype("f4")
    mean = features.mean(axis=0)
    features -= mean
    largest = (len(mean) - COMPONENTS, len(mean) - 1)
    return mean, *eigh(features.T @ features / _IMAGES, subset_by_index=largest)


def project(features: np.ndarray, whitening: float) -> np.ndarray:
    """Centre and project MNIST features, and divide by their variances to this power."""
    mean, variances, directions = stroke_statistics()
    scales = variances**-whitening
    scales *= _NORM / np.sqrt(variances @ scales**2)
    projection = directions * scales
    return features @ projection - mean @ projection
