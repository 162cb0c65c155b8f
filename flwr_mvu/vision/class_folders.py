"""Reading images from `train/<class>/` and `test/<class>/`, as a node keeps its own.

torchvision's `ImageFolder` lists the files. Its labels are not used, as it numbers the folders that
it finds: `labels.class_labels` fixes each label by the name of its class.
"""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from flwr_mvu.per_example.task import note_finding
from flwr_mvu.progress import track
from flwr_mvu.vision.cache import cached_array, files_digest
from flwr_mvu.vision.formats import MAX_IMAGE_BYTES, Images, Shape
from flwr_mvu.vision.labels import class_labels
from flwr_mvu.wording import counted

_SPLIT_NAMES = {
    "train": ("train", "training", "trainset", "trainingset"),
    "test": ("test", "testing", "testset", "val", "valid", "validation", "eval"),
}
_HIDDEN_FOLDERS = (".", "_")
"""How their names start. macOS packs a folder __MACOSX into its archives."""
_NOT_IMAGES = {".db", ".ini", ".txt", ".md", ".csv", ".json", ".xml", ".pdf", ".h5", ".zip"}
_WHITE = 255
_WHITE_IN_16_BITS = 65535
_LIGHT_INK = 200


def subfolders(folder: Path) -> list[Path]:
    """Return the folders in `folder` that are not hidden."""
    visible = (path for path in folder.iterdir() if not path.name.startswith(_HIDDEN_FOLDERS))
    return sorted(path for path in visible if path.is_dir())


def split_folders(folder: Path) -> dict[str, Path]:
    """Return the folders for "train" and "test", as far as they exist and hold classes."""
    by_letters = {_letters(path.name): path for path in subfolders(folder)}
    splits: dict[str, Path] = {}
    for split, names in _SPLIT_NAMES.items():
        for name in names:
            if name in by_letters and subfolders(by_letters[name]):
                splits.setdefault(split, by_letters[name])
    return splits


def read_class_folders(
    folder: Path, shape: Shape, *, shared: bool, classes: Sequence[str] = ()
) -> tuple[Images, Images]:
    """Return the training and the test images.

    Parameters
    ----------
    folder : Path
        The folder that holds `train/` and `test/`.
    shape : Shape
        The shape that every image must have.
    shared : bool
        Whether all nodes read this one folder. A bad image is then an error. In a node's own folder
        it is left out and is a finding, so that it cannot decide whether all others count.
    classes : sequence of str
        The names of all classes, in the order of their labels.
    """
    roots = split_folders(folder)
    for split in _SPLIT_NAMES:
        if split not in roots:
            raise ValueError(f"{folder} lacks {split}/, with a folder of images for each class.")
    files = {split: _image_files(root) for split, root in roots.items()}
    names = {*files["train"].values(), *files["test"].values()}
    label_of = class_labels(folder, names, shared=shared, classes=classes)

    def read(split: str) -> Images:
        paths = [path for path, name in files[split].items() if name in label_of]
        if len(paths) * math.prod(shape) > MAX_IMAGE_BYTES:
            raise ValueError(f"{roots[split]} holds more than {MAX_IMAGE_BYTES:,} bytes of pixels.")
        labels = np.array([label_of[files[split][path]] for path in paths], np.int64)
        pixels, is_readable = _decode_all(paths, shape, f"Reading {split} images")
        if not is_readable.all():
            first_bad_path = paths[is_readable.argmin()]
            cause = _why_unreadable(first_bad_path, shape)
            if shared or not is_readable.any():
                raise ValueError(cause)
            count = np.count_nonzero(~is_readable)
            note_finding(f"bad {split} images", f"Left out {counted(int(count), 'image')}. {cause}")
        return Images(pixels[is_readable], labels[is_readable])

    return read("train"), read("test")


def _letters(name: str) -> str:
    return "".join(filter(str.isalpha, name)).lower()


def _image_files(root: Path) -> dict[Path, str]:
    """Return the images at any depth below each class's folder, with the name of their class."""
    from torchvision.datasets import ImageFolder

    while subfolders(root) == [root / root.name]:  # As an archive unpacks: train/train/.
        root /= root.name
    _check_links(root)
    image_suffixes = Image.registered_extensions().keys() - _NOT_IMAGES
    left_out = [path for path in root.glob("[!.]*") if path.suffix.lower() in image_suffixes]
    samples = []
    with suppress(FileNotFoundError):  # There is no class at all, which is reported below.
        samples = ImageFolder(root, is_valid_file=lambda _: True, allow_empty=True).samples

    images = {}
    for path in sorted(Path(file) for file, _ in samples):
        *folders, name = path.parts[len(root.parts) :]
        if name.startswith(".") or any(each.startswith(_HIDDEN_FOLDERS) for each in folders):
            continue
        if path.suffix.lower() in image_suffixes:
            images[path] = folders[0]
        elif path.suffix.lower() not in _NOT_IMAGES:
            left_out.append(path)
    if left_out:
        note_finding(
            f"other files in {root}",
            f"Left out {counted(len(left_out), 'file')} of an unknown kind or class, such as "
            f"{left_out[0]}. Save each as a PNG in the folder of its class, or move it away.",
        )
    if not images:
        raise ValueError(f"{root} holds no images in its class folders.")
    return images


def _check_links(root: Path) -> None:
    """Raise ValueError if links lead to one folder twice. `ImageFolder` would follow them all."""
    first_path: dict[str, str] = {}
    for folder, _, _ in os.walk(root, followlinks=True):
        earlier = first_path.setdefault(os.path.realpath(folder), folder)
        if earlier != folder:
            raise ValueError(
                f"{folder} and {earlier} are the same folder, so its images would count twice. "
                "Remove the link."
            )


def _decode_all(paths: list[Path], shape: Shape, title: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each file's pixels, and whether it is readable. Both are cached until one changes."""

    def decode() -> np.ndarray:
        records = np.zeros(len(paths), [("is_readable", bool), ("pixels", np.uint8, shape)])
        for index, path in enumerate(track(paths, title)):
            with suppress(ValueError):
                records[index] = (True, _decode(path, shape))
        return records

    size = "x".join(map(str, shape))
    records = cached_array(f"pixels-v3-{size}-{files_digest(paths)}", decode)
    return records["pixels"], records["is_readable"]


def _why_unreadable(path: Path, shape: Shape) -> str:
    try:
        _decode(path, shape)
    except ValueError as error:
        return str(error)
    return f"{path} could not be read earlier. Save it again."


def _decode(path: Path, shape: Shape) -> np.ndarray:
    """Return an image's pixels in this shape, or raise ValueError with the cause."""
    channels, height, width = shape
    mode = "L" if channels == 1 else "RGB"
    try:
        with Image.open(path) as image:
            if image.size != (width, height):
                raise ValueError(f"{path} is {image.size}. Resize it to {width}x{height} pixels.")
            pixels = np.asarray(_as_displayed(image).convert(mode))
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} is not a readable image. Replace or remove it.") from error
    return pixels.reshape(height, width, channels).transpose(2, 0, 1)


def _as_displayed(image: Image.Image) -> Image.Image:
    """Return the image as a viewer shows it: upright, in 8 bits and opaque."""
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith(("I", "F")):  # Wide integers, or floats.
        return _in_8_bits(image)
    if image.has_transparency_data:
        return _on_a_background(image)
    return image


def _in_8_bits(image: Image.Image) -> Image.Image:
    values = np.asarray(image, np.float64)
    if image.mode.startswith("I;16") or values.max() > _WHITE:
        white = _WHITE_IN_16_BITS
    elif image.mode == "F" and values.max() <= 1:
        white = 1
    else:
        white = _WHITE
    scaled = np.rint(values * (_WHITE / white)).clip(0, _WHITE)
    return Image.fromarray(scaled.astype(np.uint8))


def _on_a_background(image: Image.Image) -> Image.Image:
    """Return the image on white, or on black if all of its ink is light."""
    image = image.convert("RGBA")
    pixels = np.asarray(image)
    is_ink = pixels[..., 3] > 0
    ink_is_light = (pixels[is_ink, :3] > _LIGHT_INK).all()
    background = Image.new("RGBA", image.size, "black" if ink_is_light else "white")
    return Image.alpha_composite(background, image)
