"""Centring and whitening from random pen strokes, which are public: they use no training data."""

from functools import cache, lru_cache

import numpy as np
from PIL import Image, ImageDraw
from scipy.interpolate import make_interp_spline
from scipy.linalg import eigh

from flwr_mvu.files import atomic_write, private_cache
from flwr_mvu.vision.features import Examples, load_examples, scattering_features

COMPONENTS = 383
"""With the bias, ten classes make 3,840 parameters: at one bit each, a payload of 512 bytes."""
WHITENING = 0.125
_NORM = 30.0
_IMAGES = 10_000
_OVERSAMPLING = 4
_CHUNK = 2000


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
    path = private_cache("features") / "strokes-v1.npz"
    if not path.exists():
        rng = np.random.default_rng(0)
        images = np.stack([_stroke(rng) for _ in range(_IMAGES)])
        features = scattering_features(images).astype("f4")
        mean = features.mean(axis=0)
        features -= mean
        largest = (len(mean) - COMPONENTS, len(mean) - 1)
        variances, directions = eigh(features.T @ features / _IMAGES, subset_by_index=largest)
        directions *= np.sign(mean @ directions)  # A solver may give either sign.
        with atomic_write(path, private=True) as file:
            np.savez(file, mean=mean, variances=variances, directions=directions)
    with np.load(path) as stored:
        return stored["mean"], stored["variances"], stored["directions"]


def project(features: np.ndarray, whitening: float) -> np.ndarray:
    """Centre and project MNIST features, and divide by their variances to this power."""
    mean, variances, directions = stroke_statistics()
    scales = variances**-whitening
    scales *= _NORM / np.sqrt(variances @ scales**2)
    projection = directions * scales
    parts = np.array_split(features, -(-len(features) // _CHUNK))
    return np.concatenate([part.astype("f4") @ projection for part in parts]) - mean @ projection


@lru_cache(maxsize=3)
def stroke_examples(dataset: str, data: str, whitening: float = WHITENING) -> list[Examples]:
    """Return the training and the test examples of `load_examples`, projected."""
    if dataset != "mnist":
        raise ValueError(f"The stroke recipe is for MNIST. Leave it out with {dataset}.")
    return [Examples(project(x, whitening), y) for x, y in load_examples(dataset, data)]
