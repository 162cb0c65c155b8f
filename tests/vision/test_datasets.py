import gzip
import struct

import numpy as np
import pytest
import torch
from PIL import Image

from flwr_mvu.files import cache_dir
from flwr_mvu.vision import datasets, features, linear

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 1, 28, 28), dtype=np.uint8)
LABELS = np.array([0, 0, 1, 1, 2, 2], np.uint8)


def write_idx(folder, suffix="", separator="-"):
    folder.mkdir(parents=True, exist_ok=True)
    for prefix in ("train", "t10k"):
        for kind, array in (("images", PIXELS[:, 0]), ("labels", LABELS)):
            data = (
                struct.pack(f">I{array.ndim}I", 0x800 + array.ndim, *array.shape) + array.tobytes()
            )
            path = folder / f"{prefix}-{kind}{separator}idx{array.ndim}-ubyte{suffix}"
            path.write_bytes(gzip.compress(data) if suffix else data)


def write_class_folders(folder):
    for split in ("train", "test"):
        for index, (pixels, label) in enumerate(zip(PIXELS, LABELS, strict=True)):
            (folder / split / str(label)).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels[0]).convert("RGB").save(folder / split / f"{label}/{index}.PNG")
        (folder / split / "0" / "._0.png").write_text("left by a Mac")


@pytest.mark.parametrize(
    "write",
    [
        write_idx,
        lambda folder: write_idx(folder, separator="."),
        lambda folder: write_idx(folder / "MNIST" / "raw", ".gz"),
        write_class_folders,
    ],
)
def test_every_layout_reads_the_same(write, tmp_path, monkeypatch):
    write(tmp_path)
    monkeypatch.setenv("FLWR_MVU_DATA", str(tmp_path))
    train, test = datasets.load("mnist", datasets.locate("mnist"))
    assert np.array_equal(test.pixels, PIXELS)
    assert np.array_equal(test.labels, LABELS)
    assert sorted(train.labels) == LABELS.tolist()


def test_missing_and_damaged_data_are_named(tmp_path):
    with pytest.raises(ValueError, match="Found no mnist"):
        datasets.load("mnist", str(tmp_path))
    write_idx(tmp_path, ".gz")
    path = tmp_path / "train-images-idx3-ubyte.gz"
    for content in (path.read_bytes()[:-50], struct.pack(">4I", 0x803, 2**31, 28, 28)):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"train-images.* is damaged"):
            datasets.load("mnist", str(tmp_path))


def test_offline_falls_back_to_the_sample_and_says_so(monkeypatch, caplog):
    def offline(*_, **__):
        raise RuntimeError("no network")

    monkeypatch.setattr("torchvision.datasets.MNIST", offline)
    train, test = datasets.load("mnist", datasets.locate("mnist"))
    assert (len(train.labels), len(test.labels)) == (4000, 1000)
    assert "lower accuracy" in caplog.text


def test_features_survive_an_interruption_and_are_computed_once(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = set(cache_dir().glob("features/*"))
    with monkeypatch.context() as patch:
        patch.setattr(torch.nn.functional, "group_norm", interrupt)
        with pytest.raises(KeyboardInterrupt):
            features.scattering_features(PIXELS)
    assert set(cache_dir().glob("features/*")) == before
    first = features.scattering_features(PIXELS)
    assert first.shape == (6, 81 * 7 * 7)
    assert features.scattering_features(PIXELS[:1]) == pytest.approx(first[:1], abs=0.01)
    monkeypatch.setattr(torch.nn.functional, "group_norm", interrupt)
    assert np.array_equal(features.scattering_features(PIXELS), first)


def test_linear_gradients_match_autograd():
    rng = np.random.default_rng(0)
    weights, inputs = rng.normal(size=(10, 5)), rng.normal(size=(6, 4))
    gradients = linear.per_example_gradients(weights, inputs, LABELS)
    for gradient, x, label in zip(gradients, torch.tensor(inputs), LABELS, strict=True):
        w = torch.tensor(weights, requires_grad=True)
        torch.nn.functional.cross_entropy(
            w[:, :-1] @ x + w[:, -1], torch.tensor(int(label))
        ).backward()
        assert gradient == pytest.approx(w.grad.numpy(), abs=1e-5)
