"""Readers for MNIST's IDX files and CIFAR-10's batches."""

import gzip
import math
import re
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

MAX_IMAGE_BYTES = 2**31
CLASSES = 10
_IDX_NAME = re.compile(
    r"(train|t10k|test)[-_.](images|labels)[-_.]idx\d([-_.]ubyte)?( ?\(\d\))?(\.gz)?", re.IGNORECASE
)
CIFAR_BATCHES = "cifar-10-batches-py"
Shape = tuple[int, int, int]


class Images(NamedTuple):
    """Pixels as uint8 (examples, channels, height, width), and int64 labels."""

    pixels: np.ndarray
    labels: np.ndarray


def idx_files(folder: Path) -> dict[tuple[str, str], Path]:
    """Return the IDX files by split and kind. Each may be gzipped, or in a folder of its name."""
    found: dict[tuple[str, str], Path] = {}
    for path in sorted(folder.iterdir()):
        if match := _IDX_NAME.fullmatch(path.name):
            key = "train" if match[1].lower() == "train" else "test", match[2].lower()
            if file := idx_files(path).get(key) if path.is_dir() else path:
                found.setdefault(key, file)
    return found


def read_idx(folder: Path, split: str, shape: Shape) -> Images:
    """Read one split, "train" or "test", of a folder with `idx_files`."""
    files = idx_files(folder)
    for kind, axes in (("images", 3), ("labels", 1)):
        if (split, kind) not in files:
            name = f"{split.replace('test', 't10k')}-{kind}-idx{axes}-ubyte"
            raise ValueError(f"{folder} lacks {name}. Put it there, gzipped or not.")
    pixels, labels = (_read_idx_file(files[split, kind]) for kind in ("images", "labels"))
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


def read_cifar_batches(folder: Path, split: str) -> Images:
    """Read torchvision's CIFAR-10 folder. torchvision checks the MD5 sums before unpickling."""
    from torchvision.datasets import CIFAR10

    try:
        data = CIFAR10(str(folder), train=split == "train")
    except RuntimeError as error:
        raise ValueError(f"The CIFAR-10 files in {folder} are damaged. Fetch them anew.") from error
    return Images(data.data.transpose(0, 3, 1, 2), np.array(data.targets, np.int64))
