import hashlib
import importlib
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from flwr_mvu.per_example.batches import batch_of, content_id
from flwr_mvu.per_example.summing import clipped_sum


@pytest.mark.parametrize("target", [3, 0.1, [0.1, 0.2], np.float64(0.1), torch.tensor([1, 2])])
def test_ids_from_content_are_those_that_stored_ledgers_rely_on(target):
    pair = torch.tensor([0.1, 2.0]), target
    stored = b"".join(torch.as_tensor(part).double().numpy().tobytes() for part in pair)
    assert content_id(pair) == hashlib.sha256(stored).hexdigest()
    assert [batch_of(identity, 30) for identity in (7, "7", np.int64(7))] == [
        int.from_bytes(hashlib.sha256(b"7").digest()[:8]) % 30
    ] * 3


def test_a_million_additions_stay_within_the_proofs_rounding():
    class Tenths:
        total = 0.0

        def add(self, unit):
            self.total += 0.1

        def take(self):
            total, self.total = self.total, 0.0
            return np.array([total])

    assert abs(clipped_sum(range(2**20), Tenths())[0] - 0.1 * 2**20) < 2**12 * 2**-53 * 0.1 * 2**20


@pytest.mark.parametrize("own_folder", [True, False])
@pytest.mark.parametrize("split", ["even", "dirichlet"])
def test_a_new_image_moves_no_other_in_the_cross_silo_app(tmp_path, monkeypatch, own_folder, split):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "strategies/cross_silo")
    share_of = importlib.import_module("cross_silo.client_app").share
    pixels, places = np.random.default_rng(0).integers(0, 256, (61, 28, 28), dtype=np.uint8), []
    for first in (1, 0):
        folder = tmp_path / str(first)
        for index, part in [*((index, "train") for index in range(first, 61)), (1, "test")]:
            (folder / part / str(index % 3)).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels[index]).save(folder / part / f"{index % 3}/{index:02}.png")
        config = {"dataset": "mnist", "data": str(folder), "model": "convnet", "num-nodes": 3}
        node = {"partition-id": 1} | ({"data": str(folder)} if own_folder else {})
        examples, rows, ids = share_of(config | {"split": split, "dirichlet-alpha": 5.0}, node)
        places.append(
            dict(zip((image.tobytes() for image in examples.inputs[rows]), ids, strict=True))
        )
    assert places[0].items() <= places[1].items()
    assert len(places[1]) - len(places[0]) <= 1
    assert (len(places[0]) == 60) == own_folder
