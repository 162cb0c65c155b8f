"""Readers for the layouts in which image data sets are stored.

Each takes a folder and a split ("train" or "test") and returns None if the folder is not its kind.
"""

import gzip
import math
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flwr_mvu.progress import track

MAX_IMAGE_BYTES = 2**31
IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp"}
SPLIT_FOLDERS = {"train": ("train", "training"), "test": ("test", "testing")}
_CIFAR_CLASSES = (
    *("airplane", "automobile", "bird", "cat", "deer"),
    *("dog", "frog", "horse", "ship", "truck"),
)
Shape = tuple[int, int, int]


class Images(NamedTuple):
    """Pixels as uint8 (examples, channels, height, width), and int64 labels."""

    pixels: np.ndarray
    labels: np.ndarray


def read_idx(folder: Path, split: str, shape: Shape) -> Images | None:
    """Read MNIST's IDX files, gzipped or not."""
    prefix = "train" if split == "train" else "t10k"
    found = [
        sorted(path for path in folder.glob(f"{prefix}-{kind}[-.]idx*") if path.is_file())
        for kind in ("images", "labels")
    ]
    if shape[0] != 1 or not all(found):
        return None
    pixels, labels = (_read_idx_file(paths[0]) for paths in found)
    if pixels.shape[1:] != shape[1:] or labels.shape != pixels.shape[:1]:
        raise ValueError(
            f"{folder} holds {split} images of shape {pixels.shape} and labels of shape "
            f"{labels.shape}. Expected one label for each image of {shape[1]}x{shape[2]} pixels."
        )
    return Images(pixels[:, None], labels.astype(np.int64))


def _read_idx_file(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        opener = gzip.open if file.read(2) == b"\x1f\x8b" else open
    try:
        with opener(path, "rb") as file:
            magic, axes = struct.unpack(">3sB", file.read(4))
            if magic != b"\0\0\x08":
                raise ValueError("it does not start like an IDX file of bytes")
            shape = struct.unpack(f">{axes}I", file.read(4 * axes))
            if math.prod(shape) > MAX_IMAGE_BYTES:
                raise ValueError(f"it claims more than {MAX_IMAGE_BYTES:,} bytes")
            return np.frombuffer(file.read(math.prod(shape) + 1), np.uint8).reshape(shape)
    except (ValueError, EOFError, OSError, struct.error, zlib.error) as error:
        raise ValueError(f"{path} is damaged ({error}). Download it again.") from error


def read_cifar_batches(folder: Path, split: str, shape: Shape) -> Images | None:
    """Read torchvision's CIFAR-10 folder. torchvision checks the MD5 sums before unpickling."""
    if shape[0] != 3 or not (folder / "cifar-10-batches-py").is_dir():
        return None
    from torchvision.datasets import CIFAR10

    try:
        data = CIFAR10(str(folder), train=split == "train")
    except RuntimeError as error:
        raise ValueError(f"The CIFAR-10 files in {folder} are damaged. Fetch them anew.") from error
    return Images(data.data.transpose(0, 3, 1, 2), np.array(data.targets, np.int64))


def read_class_folders(folder: Path, split: str, shape: Shape) -> Images | None:
    """Read `train/<class>/*` or `test/<class>/*`. Classes are numbered by `_labels`."""
    roots = {
        part: next((folder / name for name in names if (folder / name).is_dir()), None)
        for part, names in SPLIT_FOLDERS.items()
    }
    root = roots[split]
    if root is None or None in roots.values():
        return None
    classes = sorted({p.name for r in roots.values() if r for p in r.glob("[!._]*") if p.is_dir()})
    files = [
        (path, label)
        for name, label in _labels(classes).items()
        for path in sorted((root / name).glob("[!.]*"))
        if path.suffix.lower() in IMAGE_SUFFIXES
    ]
    if not files:
        return None
    if len(files) * math.prod(shape) > MAX_IMAGE_BYTES:
        raise ValueError(f"{root} holds more than {MAX_IMAGE_BYTES:,} bytes of pixels.")
    pixels = [_read_image(path, shape) for path, _ in track(files, f"Reading {split} images")]
    return Images(np.stack(pixels), np.array([label for _, label in files], np.int64))


def _labels(classes: list[str]) -> dict[str, int]:
    """Number digits and CIFAR-10's classes alike in every folder, and other names in order."""
    for known in (tuple("0123456789"), _CIFAR_CLASSES):
        if all(name.lower() in known for name in classes):
            return {name: known.index(name.lower()) for name in classes}
    return {name: label for label, name in enumerate(classes)}


def _read_image(path: Path, shape: Shape) -> np.ndarray:
    from PIL import Image

    channels, height, width = shape
    try:
        with Image.open(path) as image:
            if image.size != (width, height):
                raise ValueError(f"{path} is {image.size}. Resize it to {width}x{height} pixels.")
            pixels = np.asarray(image.convert("L" if channels == 1 else "RGB"))
    except OSError as error:
        raise ValueError(f"{path} is not a readable image. Replace or remove it.") from error
    return pixels.reshape(height, width, channels).transpose(2, 0, 1)
