"""Speed and memory beside Flower's code, in one run."""

import argparse
import logging
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, repeat
from typing import Any

import numpy as np
from flwr.app import Message, MetricRecord, RecordDict
from flwr.clientapp.mod import LocalDpMod, localdp_mod
from flwr.serverapp.strategy import FedAvg
from threadpoolctl import threadpool_limits

from experiments.benchmarks import analysis, gradients, masking, pretrained
from experiments.benchmarks.measuring import (
    MEGABYTE,
    allocated_megabytes,
    comparison,
    milliseconds,
    train_message,
)
from experiments.support.results import RESULTS, Row, save_rows
from experiments.training.whole_app import new_context
from flwr_mvu import Budget, IndexMechanism, MVUMechanism, MVUMod, design_table
from flwr_mvu.flower.records import to_record
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.progress import track

_REPLIES = 100
_DIMENSIONS = (10**6, 10**7)
_ENCODING_TARGETS = {
    "one-bit table": 12,
    "for_budget": 4,
    "512 bytes": 4,
    "three-bit table": 2,
    "index": 4,
}
"""How many times faster than Flower each mechanism should encode."""


def mechanisms() -> dict[str, Mechanism]:
    """Return the mechanisms that are timed, by name."""
    for_budget = partial(MVUMechanism.for_budget, Budget(8), adjacency="zero-out")
    return {
        "one-bit table": MVUMechanism(design_table(1.0)),
        "for_budget": for_budget(),
        "512 bytes": for_budget(max_bytes=512),
        "three-bit table": MVUMechanism(design_table(4.0, input_bits=9, output_bits=3)),
        "index": IndexMechanism(8.0),
    }


def update(dimension: int) -> np.ndarray:
    """Return a dense update."""
    return np.random.default_rng(0).standard_normal(dimension, np.float32)


def reply_to(message: Message, arrays: Any) -> Message:
    """Return a plain handler's reply with these arrays."""
    content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)


def serialised_bytes(item: Any) -> int:
    """Return the size of every object that Flower uploads for `item`."""
    children = item.children or {}
    return len(item.deflate()) + sum(serialised_bytes(child) for child in children.values())


def encoding(dimension: int) -> Iterator[Row]:
    """Time one encoding, beside Flower's clipping and Gaussian noise."""
    vector = update(dimension)
    start = np.zeros(dimension, np.float32)
    seeds = count()

    def flower() -> None:
        arrays = [vector]
        localdp_mod.compute_clip_model_update(arrays, [start], clipping_norm=1.0)
        localdp_mod.add_gaussian_noise_inplace(arrays, std_dev=1.0)

    def ours(mechanism: Mechanism) -> None:
        mechanism.encode(vector, next(seeds))

    for name, mechanism in mechanisms().items():
        times = milliseconds(partial(ours, mechanism), flower)
        yield comparison(f"encode, {name}", dimension, "ms", *times, target=_ENCODING_TARGETS[name])


def averaging(dimension: int) -> Iterator[Row]:
    """Time the mean of many payloads, beside FedAvg."""
    vector = update(dimension)
    request = train_message(to_record({"w": vector}))
    replies = [reply_to(request, to_record({"w": vector})) for _ in range(_REPLIES)]
    flower = partial(FedAvg().aggregate_train, server_round=1, replies=replies)
    for name in ("one-bit table", "for_budget", "index"):
        mechanism = mechanisms()[name]
        payloads = [mechanism.encode(vector) for _ in range(_REPLIES)]
        times = milliseconds(partial(mechanism.mean, payloads, dimension=dimension), flower)
        yield comparison(f"mean of {_REPLIES}, {name}", dimension, "ms", *times, target=2)


def whole_mod(dimension: int) -> Iterator[Row]:
    """Compare a whole reply's time and size with those of Flower's LocalDpMod."""
    request = train_message(to_record({"w": np.zeros(dimension, np.float32)}))
    trained = to_record({"w": update(dimension)})

    def call(mod: Any) -> Message:
        return mod(request, new_context({}), lambda message, _: reply_to(message, trained))

    flower = partial(call, LocalDpMod(clipping_norm=1.0, sensitivity=1.0, epsilon=8.0, delta=1e-5))
    for name in ("for_budget", "512 bytes", "index"):
        ours = partial(call, MVUMod(mechanisms()[name]))
        yield comparison(f"whole mod, {name}", dimension, "ms", *milliseconds(ours, flower))
        our_bytes = serialised_bytes(ours())
        flowers_bytes = serialised_bytes(flower())
        yield comparison(f"reply, {name}", dimension, "bytes", our_bytes, flowers_bytes)


def memory(dimension: int) -> Iterator[Row]:
    """Compare the peak that encoding allocates with the update's own size."""
    vector = update(dimension)
    own_size = vector.nbytes / MEGABYTE
    for name, mechanism in mechanisms().items():
        peak = allocated_megabytes(partial(mechanism.encode, vector))
        yield comparison(f"extra memory, {name}", dimension, "MB", peak, own_size, target=0.67)


def server_memory(dimension: int) -> Iterator[Row]:
    """Compare the peak of a mean of 10,000 indices with that of 1,000."""
    mechanism = mechanisms()["index"]
    payload = mechanism.encode(update(dimension))

    def peak(clients: int) -> float:
        payloads = repeat(payload, clients)
        return allocated_megabytes(partial(mechanism.mean, payloads, dimension=dimension))

    work = "memory, mean of 10000 beside 1000, index"
    yield comparison(work, dimension, "MB", peak(10_000), peak(1000))


def many_clients(dimension: int) -> Iterator[Row]:
    """Compare the time for each payload with that in a mean of 1,000."""
    for name in ("for_budget", "512 bytes", "index"):
        mechanism = mechanisms()[name]
        payload = mechanism.encode(update(dimension))
        microseconds = {}
        for clients in (1000, 10_000, 100_000):
            start = time.perf_counter()
            mechanism.mean(repeat(payload, clients), dimension=dimension)
            microseconds[clients] = 1e6 * (time.perf_counter() - start) / clients
        for clients, each in microseconds.items():
            work = f"mean of {clients}, {name}"
            yield comparison(work, dimension, "us a payload", each, microseconds[1000])


PARTS: dict[str, Callable[[], list[Iterator[Row]]]] = {
    "mechanisms": lambda: [
        *map(encoding, _DIMENSIONS),
        *map(averaging, _DIMENSIONS),
        *map(whole_mod, _DIMENSIONS),
        memory(10**8),
        server_memory(10**6),
        many_clients(40_000),
    ],
    "sums": lambda: [gradients.replies(name) for name in gradients.CASES],
    "pretrained": lambda: [pretrained.replies(name) for name in pretrained.CASES],
    "statistics": lambda: [analysis.speed(rows=10**6)],
    "masks": lambda: [
        masking.encoding(10**6, members=10),
        masking.encoding(10**6, members=100),
        masking.server_memory(10**6),
    ],
}
"""The benchmarks of each file in results/speed/. Each runs when its rows are asked for."""


def main() -> None:
    """Run the chosen parts, and write a table for each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    logging.getLogger("flwr").setLevel(logging.ERROR)
    for name in parser.parse_args().only:
        with threadpool_limits(1):  # Flower's code uses one core, so ours gets one.
            rows = [row for benchmark in track(PARTS[name](), name) for row in benchmark]
        save_rows(RESULTS / "speed" / f"{name}.csv", rows, show=True)
