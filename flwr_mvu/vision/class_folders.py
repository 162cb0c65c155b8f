"""Reading `train/<class>/` and `test/<class>/` folders of images."""

import hashlib
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from flwr_mvu.files import atomic_write, private_cache
from flwr_mvu.per_example.task import note_finding
from flwr_mvu.progress import track
from flwr_mvu.vision.formats import MAX_IMAGE_BYTES, Images, Shape
from flwr_mvu.vision.labels import class_labels

_SPLIT_NAMES = {
    "train": ("train", "training", "trainset", "trainingset"),
    "test": ("test", "testing", "testset", "val", "valid", "validation", "eval"),
}
_NOT_IMAGES = {".db", ".ini", ".txt", ".md", ".csv", ".json", ".xml", ".pdf", ".h5", ".zip"}
_LIGHT = 200


def subfolders(folder: Path) -> list[Path]:
    """Return the folders in `folder`, but for hidden ones and those that macOS packs."""
    return sorted(path for path in folder.iterdir() if path.name[0] not in "._" and path.is_dir())


def split_folders(folder: Path) -> dict[str, Path]:
    """Return the folders for "train" and "test", as far as they exist and hold classes."""
    named = {"".join(filter(str.isalpha, path.name)).lower(): path for path in subfolders(folder)}
    return {
        split: paths[0]
        for split, names in _SPLIT_NAMES.items()
        if (paths := [named[name] for name in names if name in named and subfolders(named[name])])
    }


def read_class_folders(
    folder: Path, shape: Shape, shared: bool, classes: Sequence[str] = ()
) -> tuple[Images, Images]:
    """Return the training and the test images. `shared` and `classes` are as in `class_labels`."""
    roots = split_folders(folder)
    for split in _SPLIT_NAMES.keys() - roots.keys():
        raise ValueError(f"{folder} lacks {split}/, with a folder of images for each class.")
    files = {split: _files_by_class(root) for split, root in roots.items()}
    labels = class_labels(folder, {*files["train"], *files["test"]}, shared, classes)

    def read(split: str) -> Images:
        known = [name for name in files[split] if name in labels]
        pairs = [(path, labels[name]) for name in known for path in files[split][name]]
        if len(pairs) * math.prod(shape) > MAX_IMAGE_BYTES:
            raise ValueError(f"{roots[split]} holds more than {MAX_IMAGE_BYTES:,} bytes of pixels.")
        paths = [path for path, _ in pairs]
        pixels, is_read = _decoded(paths, shape, f"Reading {split} images")
        if not is_read.all():
            cause = _fault_of(paths[is_read.argmin()], shape)
            if shared or not is_read.any():
                raise ValueError(cause)
            # On a node, one bad file must not decide whether all others count.
            count = np.count_nonzero(~is_read)
            note_finding(f"bad {split} images", f"Left out {count:,} image(s). {cause}")
        return Images(pixels, np.array([label for _, label in pairs], np.int64)[is_read])

    return read("train"), read("test")


def _decoded(paths: list[Path], shape: Shape, title: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixels of the readable images, and for each path whether it is one.

    A deployed node starts afresh each round, so both are cached until a file changes.
    """
    stamps = [_stamp(path) for path in paths]
    digest = hashlib.sha256(repr((shape, stamps)).encode()).hexdigest()[:24]
    cached = private_cache("features") / f"pixels-v2-{digest}.uint8"
    layout = np.dtype([("is_read", bool), ("pixels", np.uint8, shape)])
    if cached.exists() and cached.stat().st_size == len(paths) * layout.itemsize:
        images = np.fromfile(cached, layout)
    else:
        images = np.zeros(len(paths), layout)
        for place, path in enumerate(track(paths, title)):
            with suppress(ValueError):
                images[place] = True, _read_image(path, shape)
        with atomic_write(cached, private=True) as file:
            file.write(images.tobytes())
    return images["pixels"][images["is_read"]], images["is_read"]


def _stamp(path: Path) -> object:
    """Return what changes when the file does."""
    try:
        facts = path.stat()
    except OSError:
        return str(path)
    return str(path), facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns


def _fault_of(path: Path, shape: Shape) -> str:
    try:
        _read_image(path, shape)
    except ValueError as error:
        return str(error)
    return f"{path} could not be read earlier. Save it again."


def _files_by_class(root: Path) -> dict[str, list[Path]]:
    """Return the images at any depth below each class's folder. Empty classes are left out."""
    classes = subfolders(root)
    while [path.name for path in classes] == [root.name]:  # As an archive unpacks: train/train/.
        root, classes = classes[0], subfolders(classes[0])
    readable = Image.registered_extensions().keys() - _NOT_IMAGES
    skipped = [path for path in root.glob("[!.]*") if path.suffix.lower() in readable]
    found: dict[str, list[Path]] = {}
    for folder in classes:
        for path in _files_below(folder):
            if path.suffix.lower() in readable:
                found.setdefault(folder.name, []).append(path)
            elif path.suffix.lower() not in _NOT_IMAGES:
                skipped.append(path)
    if skipped:
        note_finding(
            f"other files in {root}",
            f"Left out {len(skipped)} file(s) of an unknown kind or class, such as {skipped[0]}. "
            "Save each as a PNG in the folder of its class, or move it away.",
        )
    if not found:
        raise ValueError(f"{root} holds no images in its class folders.")
    return found


def _files_below(folder: Path) -> list[Path]:
    files, seen = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:  # A link may lead back up.
            folders.clear()
            continue
        seen.add(real)
        folders[:] = [name for name in folders if name[0] not in "._"]
        files += [Path(parent, name) for name in names if name[0] != "."]
    return sorted(files)


def _read_image(path: Path, shape: Shape) -> np.ndarray:
    channels, height, width = shape
    try:
        with Image.open(path) as image:
            if image.size != (width, height):
                raise ValueError(f"{path} is {image.size}. Resize it to {width}x{height} pixels.")
            pixels = np.asarray(_as_seen(image).convert("L" if channels == 1 else "RGB"))
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} is not a readable image. Replace or remove it.") from error
    return pixels.reshape(height, width, channels).transpose(2, 0, 1)


def _as_seen(image: Image.Image) -> Image.Image:
    """Return the image upright, in 8 bits and opaque."""
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode[0] in "IF":
        values = np.asarray(image, np.float64)
        is_deep = image.mode.startswith("I;16") or values.max() > 255
        white = 65535 if is_deep else 1 if image.mode == "F" and values.max() <= 1 else 255
        return Image.fromarray(np.rint(values * (255 / white)).clip(0, 255).astype(np.uint8))
    if not image.has_transparency_data:
        return image
    image = image.convert("RGBA")
    pixels = np.asarray(image)
    is_light = (pixels[pixels[..., 3] > 0, :3] > _LIGHT).all()  # White ink needs a dark ground.
    return Image.alpha_composite(
        Image.new("RGBA", image.size, "black" if is_light else "white"), image
    )
