"""Error and bias beside uncompressed Gaussian noise."""

import itertools
from collections.abc import Iterator

import numpy as np

from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu import Budget, GaussianMechanism, MVUMechanism
from flwr_mvu.mechanisms.steps.payload import Header
from flwr_mvu.progress import track
from flwr_mvu.vision import linear
from flwr_mvu.vision.datasets import CLASSES
from flwr_mvu.vision.features import load_examples

CLIENTS = 200
SMALL = 40_000
LARGE = 10**7
_SEED = 1


def inputs(dimension: int, data: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield unit vectors, one row for each client, or a single row that all clients share."""
    rng = np.random.default_rng(0)
    gradients = _linear_gradients(data) if dimension <= SMALL else _network_gradient(data)
    gradients = gradients[:, -dimension:]
    unscaled = {
        "dense": rng.standard_normal((1, dimension)),
        "one-hot": np.eye(1, dimension, k=dimension // 3),
        "constant": np.ones((1, dimension)),
        "gradient": np.pad(gradients, [(0, 0), (0, dimension - gradients.shape[1])]),
    }
    for name, rows in unscaled.items():
        yield name, (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)


def _linear_gradients(data: str) -> np.ndarray:
    train, _ = load_examples("mnist", data)
    features = train.inputs[:CLIENTS]
    labels = train.labels[:CLIENTS]
    weights = linear.initial_weights(features.shape[1])
    return linear.per_example_gradients(weights, features, labels).reshape(CLIENTS, -1)


def _network_gradient(data: str) -> np.ndarray:
    """Return one MNIST image's gradient for a new ReLU network with almost `LARGE` weights."""
    import torch

    (pixels, labels), _ = load_examples("mnist", data, "convnet")
    width = pixels[0].size
    hidden = LARGE // (width + 1 + CLASSES) - 1
    torch.manual_seed(0)
    model = torch.nn.Sequential(
        torch.nn.Linear(width, hidden), torch.nn.ReLU(), torch.nn.Linear(hidden, CLASSES)
    )
    logits = model(torch.tensor(pixels[:1]).float().flatten(1))
    loss = torch.nn.functional.cross_entropy(logits, torch.tensor(labels[:1]))
    gradients = torch.autograd.grad(loss, list(model.parameters()))
    return torch.cat([gradient.flatten() for gradient in gradients])[None].numpy()


def noiseless_mean(mechanism: MVUMechanism, vectors: np.ndarray) -> np.ndarray:
    """Run the pipeline with each letter replaced by its expectation, which leaves only the bias."""
    pipeline = mechanism.pipeline(vectors.shape[1])
    reach = pipeline.channel.reach
    sketch = pipeline.sketch
    sums = np.zeros(sketch.width if sketch else pipeline.dimension)
    for client in range(CLIENTS):
        header = Header(b"", pipeline.dimension, _SEED, client)
        vector = vectors[client % len(vectors)]
        parts = pipeline.map_channel_inputs(lambda *pair: pair, vector, 1.0, header)
        values = np.concatenate([part * factor for part, factor in parts]).clip(-reach, reach)
        positions = sketch.positions(header) if sketch else np.arange(len(sums))
        np.add.at(sums, positions, values)
    return pipeline.undo(sums / CLIENTS, _SEED)


def measure(vectors: np.ndarray, epsilon: float, adjacency: str, max_bytes: int | None) -> Row:
    """Return the squared error of a mean over the Gaussian's, and the length that it keeps."""
    dimension = vectors.shape[1]
    truth = vectors.mean(axis=0, dtype=np.float64)
    mechanism = MVUMechanism.for_budget(Budget(epsilon), adjacency=adjacency, max_bytes=max_bytes)
    gaussian = GaussianMechanism.for_budget(Budget(epsilon), adjacency=adjacency)
    clients = itertools.islice(itertools.cycle(vectors), CLIENTS)
    payloads = (mechanism.encode(vector, _SEED) for vector in clients)
    error = np.square(mechanism.mean(payloads, dimension=dimension) - truth).sum()
    length_kept = noiseless_mean(mechanism, vectors) @ truth / (truth @ truth)
    gaussian_error = gaussian.noise_multiplier**2 * dimension / CLIENTS
    return {
        "adjacency": adjacency,
        "epsilon": epsilon,
        "bytes": mechanism.payload_bytes(dimension=dimension),
        "error_ratio": round(float(error) / gaussian_error, 4),
        "length_kept": round(float(length_kept), 4),
    }


def compare(data: str) -> None:
    """Write error.csv."""
    rows = []
    for dimension, byte_caps in ((SMALL, (None, 512)), (LARGE, (512,))):
        settings = list(itertools.product(byte_caps, ("zero-out", "replace"), (1, 4, 8)))
        for name, vectors in inputs(dimension, data):
            for max_bytes, adjacency, epsilon in track(settings, f"{dimension:,}, {name}"):
                figures = measure(vectors, epsilon, adjacency, max_bytes)
                rows.append({"dimension": dimension, "input": name, **figures})
    save_rows(RESULTS / "error.csv", rows, show=True)
