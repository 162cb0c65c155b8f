"""Scattering features with GroupNorm. They use one image at a time, so they cost no privacy."""

import hashlib
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_mvu import checks
from flwr_mvu.files import atomic_write, cache_dir
from flwr_mvu.progress import track
from flwr_mvu.vision import datasets
from flwr_mvu.vision.splits import image_ids

MODELS = ("scatter", "convnet")
_GROUPS = 27
_BATCH = 250
_MAX_THREADS = 16


class Examples(NamedTuple):
    """A model's inputs as float16, one example along the first axis, and their labels."""

    inputs: np.ndarray
    labels: np.ndarray


@lru_cache(maxsize=2)
def load_examples(
    dataset: str, data: str, model: str = "scatter", shared: bool = True
) -> tuple[Examples, Examples]:
    """Return training and test examples: scattering features, or pixels for the ConvNet."""
    checks.choice("model", model, MODELS)
    prepare = scattering_features if model == "scatter" else _scaled_pixels
    train, test = datasets.load(dataset, datasets.locate(dataset, data), shared)
    return Examples(prepare(train.pixels), train.labels), Examples(
        prepare(test.pixels), test.labels
    )


@lru_cache(maxsize=2)
def training_ids(dataset: str, data: str, shared: bool = True) -> np.ndarray:
    """Return a lasting id for each training example of `load_examples`."""
    return image_ids(*datasets.load(dataset, datasets.locate(dataset, data), shared)[0])


def scattering_features(pixels: np.ndarray) -> np.ndarray:
    """Return one row of features for each image, computed once and then mapped from the cache."""
    count, channels, height, width = pixels.shape
    shape = (count, channels * 81 * (height // 4) * (width // 4))
    digest = hashlib.sha256(np.ascontiguousarray(pixels).data).hexdigest()[:24]
    path = cache_dir() / "features" / f"scatter-v1-{shape[1]}-{digest}.float16"
    if not path.exists() or path.stat().st_size != 2 * shape[0] * shape[1]:
        _write_features(pixels, path)
    return np.asarray(np.memmap(path, "<f2", "c", shape=shape))  # torch wants it writable.


def _write_features(pixels: np.ndarray, path: Path) -> None:
    """Compute a file for each batch and then join them, so that an interruption loses little."""
    folder = path.with_suffix(".parts")
    parts = {start: folder / str(start) for start in range(0, len(pixels), _BATCH)}
    try:
        _write_parts(pixels, {start: part for start, part in parts.items() if not part.exists()})
        with atomic_write(path) as file:
            for part in parts.values():
                file.write(part.read_bytes())
    except FileNotFoundError:
        if not path.exists():  # Else another process has finished, and removed the parts.
            raise
    shutil.rmtree(folder, ignore_errors=True)


def _write_parts(pixels: np.ndarray, parts: dict[int, Path]) -> None:
    import torch

    # `kymatio.torch` also imports the 3-D code, which needs a function that SciPy has removed.
    from kymatio.scattering2d.frontend.torch_frontend import ScatteringTorch2D

    device = "cuda" if torch.cuda.is_available() else "cpu"
    scattering = ScatteringTorch2D(J=2, shape=pixels.shape[2:], L=8).to(device)

    def write(start: int) -> None:
        if not parts[start].exists():
            batch = torch.tensor(pixels[start : start + _BATCH], device=device).contiguous() / 255
            features = torch.nn.functional.group_norm(scattering(batch).flatten(1, 2), _GROUPS)
            with atomic_write(parts[start]) as file:
                file.write(features.cpu().numpy().astype("<f2").tobytes())

    # Torch's own threads wait for each other at every step, which is slow on a busy machine.
    threads = torch.get_num_threads()
    pool = ThreadPoolExecutor(
        min(threads, _MAX_THREADS), initializer=partial(torch.set_num_threads, 1)
    )
    try:
        for _ in track(pool.map(write, parts), f"Scattering {len(pixels):,} images", len(parts)):
            pass
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def _scaled_pixels(pixels: np.ndarray) -> np.ndarray:
    """Scale by fixed constants: the data's own mean would have to be paid for."""
    return pixels.astype(np.float16) / np.float16(64) - np.float16(0.5)
