"""MNIST and CIFAR-10 in the files in which they were published. torchvision reads both."""

import tempfile
import zlib
from functools import partial
from pathlib import Path
from typing import NamedTuple

import fsspec
import numpy as np

from flwr_mvu.files import private_cache
from flwr_mvu.vision.cache import cached_array, files_digest

Shape = tuple[int, int, int]
"""An image's channels, height and width."""

SHAPES: dict[str, Shape] = {"mnist": (1, 28, 28), "cifar10": (3, 32, 32)}
CLASSES = 10
MAX_IMAGE_BYTES = 2**31
"""The most bytes of pixels in a training set or a test set."""
CIFAR_BATCHES = "cifar-10-batches-py"
IDX_NAMES = {
    "train": ("train-images-idx3-ubyte", "train-labels-idx1-ubyte"),
    "test": ("t10k-images-idx3-ubyte", "t10k-labels-idx1-ubyte"),
}
_MNIST_RECORD = np.dtype([("label", np.int64), ("pixels", np.uint8, SHAPES["mnist"])])


class Images(NamedTuple):
    """Labelled images.

    Attributes
    ----------
    pixels : numpy.ndarray
        uint8, of shape (examples, channels, height, width).
    labels : numpy.ndarray
        int64, one for each image.
    """

    pixels: np.ndarray
    labels: np.ndarray


def has_published_files(dataset: str, folder: Path) -> bool:
    """Return whether `folder` holds MNIST's training images, or CIFAR-10's batches."""
    if dataset == "cifar10":
        return (folder / CIFAR_BATCHES).is_dir()
    images_name, _ = IDX_NAMES["train"]
    return bool(_idx_files(folder, images_name))


def read_published_files(dataset: str, folder: Path) -> tuple[Images, Images]:
    """Return the training and the test images of a folder that `has_published_files`."""
    read = _read_cifar10 if dataset == "cifar10" else _read_mnist
    return read(folder, "train"), read(folder, "test")


def _read_cifar10(folder: Path, split: str) -> Images:
    """Read one split. torchvision checks the files' MD5 sums before it unpickles them."""
    from torchvision.datasets import CIFAR10

    try:
        cifar = CIFAR10(str(folder), train=split == "train")
    except RuntimeError as error:
        raise ValueError(f"The CIFAR-10 files in {folder} are damaged. Fetch them anew.") from error
    channels_first = cifar.data.transpose(0, 3, 1, 2)
    return Images(channels_first, np.array(cifar.targets, np.int64))


def _read_mnist(folder: Path, split: str) -> Images:
    """Read one split. It is cached, which spares later processes the import of torchvision."""
    files = {name: _idx_file(folder, name) for names in IDX_NAMES.values() for name in names}
    cache_name = f"mnist-v1-{split}-{files_digest(files.values())}"
    records = cached_array(cache_name, partial(_decode_mnist, files, split))
    return Images(records["pixels"].copy(), records["label"].copy())


def _decode_mnist(files: dict[str, Path], split: str) -> np.ndarray:
    """Return one split's records. torchvision wants all four files unzipped, in MNIST/raw/."""
    from torchvision.datasets import MNIST

    images_file, labels_file = (files[name] for name in IDX_NAMES[split])
    with tempfile.TemporaryDirectory(dir=private_cache("unpacked")) as root:
        raw = Path(root, "MNIST", "raw")
        raw.mkdir(parents=True)
        for name, path in files.items():
            (raw / name).write_bytes(_unzipped(path))
        try:
            mnist = MNIST(root, train=split == "train")
        except (AssertionError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(
                f"{images_file} or {labels_file.name} is damaged. Download both again."
            ) from error
    pixels = mnist.data.numpy()
    labels = mnist.targets.numpy()
    _, height, width = SHAPES["mnist"]
    if pixels.shape != (len(labels), height, width):
        raise ValueError(
            f"{images_file} holds images of shape {pixels.shape}, for {len(labels):,} labels. "
            f"Expected one label for each image of {height}x{width} pixels."
        )
    records = np.empty(len(labels), _MNIST_RECORD)
    records["label"] = labels
    records["pixels"] = pixels[:, None]
    return records


def _unzipped(path: Path) -> bytes:
    try:
        with fsspec.filesystem("file").open(str(path), compression="infer") as file:
            content: bytes = file.read(MAX_IMAGE_BYTES + 1)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"{path} is damaged ({error}). Download it again.") from error
    if len(content) > MAX_IMAGE_BYTES:
        raise ValueError(f"{path} holds more than {MAX_IMAGE_BYTES:,} bytes. Use fewer images.")
    return content


def _idx_file(folder: Path, name: str) -> Path:
    files = _idx_files(folder, name)
    if not files:
        raise ValueError(f"{folder} lacks {name}. Put it there, gzipped or not.")
    return files[0]


def _idx_files(folder: Path, name: str) -> list[Path]:
    """Return the files of this name, gzipped or not. Some unzip programs put a dot before idx."""
    spellings = (name, name.replace("-idx", ".idx"), f"{name}.gz")
    return [folder / spelling for spelling in spellings if (folder / spelling).is_file()]
