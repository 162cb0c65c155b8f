"""A data set's features, computed once and then mapped from a cache."""

import hashlib
import shutil
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flwr_mvu import checks
from flwr_mvu.files import atomic_write, private_cache
from flwr_mvu.progress import track
from flwr_mvu.vision import datasets
from flwr_mvu.vision.extractors import Backbone, Extractor, Scattering
from flwr_mvu.vision.splits import image_ids, silo_rows

MODELS = ("scatter", "convnet")
_BATCH = 250
_MAX_THREADS = 16


class Examples(NamedTuple):
    """A model's inputs as float16, one example along the first axis, and their labels."""

    inputs: np.ndarray
    labels: np.ndarray


@lru_cache(maxsize=2)
def load_examples(
    dataset: str,
    data: str,
    model: str | Backbone = "scatter",
    shared: bool = True,
    classes: tuple[str, ...] = (),
) -> tuple[Examples, Examples]:
    """Return training and test examples: features, or pixels for the ConvNet.

    `shared` and `classes` are as in `datasets.load`.
    """
    if isinstance(model, Backbone):
        prepare: Callable[[np.ndarray], np.ndarray] = partial(cached_features, extractor=model)
    else:
        is_scatter = checks.choice("model", model, MODELS) == "scatter"
        prepare = scattering_features if is_scatter else _scaled_pixels
    train, test = datasets.load(dataset, datasets.locate(dataset, data), shared, classes)
    return Examples(prepare(train.pixels), train.labels), Examples(
        prepare(test.pixels), test.labels
    )


@lru_cache(maxsize=2)
def training_ids(
    dataset: str, data: str, shared: bool = True, classes: tuple[str, ...] = ()
) -> np.ndarray:
    """Return a lasting id for each training example of `load_examples`."""
    pixels, labels = datasets.load(dataset, datasets.locate(dataset, data), shared, classes)[0]
    path = private_cache("features") / f"ids-v1-{_digest(pixels)}-{_digest(labels)}.int64"
    if not (path.exists() and path.stat().st_size == 8 * len(labels)):
        with atomic_write(path, private=True) as file:
            file.write(image_ids(pixels, labels).astype("<i8").tobytes())
    return np.fromfile(path, "<i8")


@lru_cache(maxsize=2)
def simulated_silos(
    dataset: str, data: str, nodes: int, split: str, alpha: float
) -> list[np.ndarray]:
    """Return the rows of `load_examples` that each silo holds."""
    labels = datasets.load(dataset, datasets.locate(dataset, data), True)[0].labels
    return silo_rows(labels, nodes, split, alpha, training_ids(dataset, data, True))


def model_in(config: Mapping[str, Any]) -> str | Backbone:
    """Return what an app's config names as the `model` of `load_examples`."""
    model = config.get("model", "scatter")
    if not config.get("backbone"):
        return str(model)
    if model != "scatter" or config.get("strokes"):
        raise ValueError("A backbone takes the place of scattering. Leave model and strokes out.")
    return Backbone(config["backbone"], config["backbone-pixels"])


def scattering_features(pixels: np.ndarray) -> np.ndarray:
    return cached_features(pixels, Scattering())


def cached_features(pixels: np.ndarray, extractor: Extractor) -> np.ndarray:
    """Return one row of features for each image."""
    name = f"{extractor.key(pixels.shape[1:])}-{_digest(pixels)}.float16"
    path = private_cache("features") / name
    if not (path.exists() and (size := path.stat().st_size) and size % (2 * len(pixels)) == 0):
        _write_features(pixels, extractor, path)
    features = np.memmap(path, "<f2", "c")  # torch wants it writable.
    return np.asarray(features).reshape(len(pixels), -1)


def _digest(array: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()[:24]


def _write_features(pixels: np.ndarray, extractor: Extractor, path: Path) -> None:
    """Compute a file for each batch and then join them, so that an interruption loses little."""
    folder = path.with_suffix(".parts")
    parts = {start: folder / str(start) for start in range(0, len(pixels), _BATCH)}
    try:
        _write_parts(pixels, extractor, {k: part for k, part in parts.items() if not part.exists()})
        with atomic_write(path, private=True) as file:
            for part in parts.values():
                file.write(part.read_bytes())
    except FileNotFoundError:
        if not path.exists():  # Else another process has finished, and removed the parts.
            raise
    shutil.rmtree(folder, ignore_errors=True)


def _write_parts(pixels: np.ndarray, extractor: Extractor, parts: dict[int, Path]) -> None:
    import torch

    device = "cuda" if torch.cuda.is_available() else "cpu"
    extract = extractor.load(pixels.shape[1:], device)

    def write(start: int) -> None:
        if not parts[start].exists():
            batch = torch.tensor(pixels[start : start + _BATCH], device=device).contiguous() / 255
            features = extract(batch)
            with atomic_write(parts[start], private=True) as file:
                file.write(features.cpu().numpy().astype("<f2").tobytes())

    # Torch's own threads wait for each other at every step, which is slow on a busy machine.
    threads = torch.get_num_threads()
    pool = ThreadPoolExecutor(
        min(threads, _MAX_THREADS), initializer=partial(torch.set_num_threads, 1)
    )
    try:
        for _ in track(pool.map(write, parts), f"{len(pixels):,} images: {extractor}", len(parts)):
            pass
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def _scaled_pixels(pixels: np.ndarray) -> np.ndarray:
    """Scale by fixed constants: the data's own mean would have to be paid for."""
    return pixels.astype(np.float16) / np.float16(64) - np.float16(0.5)
