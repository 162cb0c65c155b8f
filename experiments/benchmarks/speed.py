"""Speed and memory beside Flower's code, in one run."""

import argparse
import logging
import math
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, repeat
from typing import Any

import numpy as np
from flwr.app import Context, Message, MetricRecord, RecordDict
from flwr.clientapp.mod import LocalDpMod, localdp_mod
from flwr.serverapp.strategy import FedAvg
from threadpoolctl import threadpool_limits

from experiments.benchmarks import analysis, gradients, masking, pretrained
from experiments.benchmarks.measuring import milliseconds, row, train_message
from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu import Budget, IndexMechanism, MVUMechanism, MVUMod, design_table
from flwr_mvu.flower.records import to_record
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.progress import track

_REPLIES = 100


def mechanisms() -> dict[str, tuple[Mechanism, int]]:
    """Return each mechanism with its target: how many times faster than Flower it should encode."""
    budget = partial(MVUMechanism.for_budget, Budget(8), adjacency="zero-out")
    return {
        "one-bit table": (MVUMechanism(design_table(1.0)), 12),
        "for_budget": (budget(), 4),
        "512 bytes": (budget(max_bytes=512), 4),
        "three-bit table": (MVUMechanism(design_table(4.0, 9, 3)), 2),
        "index": (IndexMechanism(8.0), 4),
    }


def update(dimension: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(dimension, np.float32)


def reply_to(message: Message, arrays: Any) -> Message:
    content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)


def serialised_bytes(item: Any) -> int:
    """Return the size of every object that Flower uploads for `item`."""
    return len(item.deflate()) + sum(map(serialised_bytes, (item.children or {}).values()))


def encoding(dimension: int) -> Iterator[Row]:
    vector, start, seeds = update(dimension), np.zeros(dimension, np.float32), count()

    def flower() -> None:
        arrays = [vector]
        localdp_mod.compute_clip_model_update(arrays, [start], 1.0)
        localdp_mod.add_gaussian_noise_inplace(arrays, 1.0)

    def ours(mechanism: Mechanism) -> None:
        mechanism.encode(vector, next(seeds))

    for name, (mechanism, target) in mechanisms().items():
        times = milliseconds(partial(ours, mechanism), flower)
        yield row(f"encode, {name}", dimension, "ms", times, target)


def averaging(dimension: int) -> Iterator[Row]:
    vector = update(dimension)
    request = train_message(to_record({"w": vector}))
    replies = [reply_to(request, to_record({"w": vector})) for _ in range(_REPLIES)]
    flower = partial(FedAvg().aggregate_train, 1, replies)
    for name in ("one-bit table", "for_budget", "index"):
        mechanism = mechanisms()[name][0]
        payloads = [mechanism.encode(vector) for _ in range(_REPLIES)]
        times = milliseconds(partial(mechanism.mean, payloads, dimension=dimension), flower)
        yield row(f"mean of {_REPLIES}, {name}", dimension, "ms", times, 2)


def whole_mod(dimension: int) -> Iterator[Row]:
    request = train_message(to_record({"w": np.zeros(dimension, "f4")}))
    trained = to_record({"w": update(dimension)})

    def call(mod: Any) -> Message:
        context = Context(1, 1, {}, RecordDict(), {})
        return mod(request, context, lambda message, _: reply_to(message, trained))

    flower = partial(call, LocalDpMod(1.0, 1.0, 8.0, 1e-5))
    for name in ("for_budget", "512 bytes", "index"):
        ours = partial(call, MVUMod(mechanisms()[name][0]))
        yield row(f"whole mod, {name}", dimension, "ms", milliseconds(ours, flower))
        yield row(
            f"reply, {name}",
            dimension,
            "bytes",
            [serialised_bytes(mod()) for mod in (ours, flower)],
        )


def peak_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def memory(dimension: int) -> Iterator[Row]:
    """Compare the peak that encoding allocates with the update's own size."""
    vector = update(dimension)
    for name, (mechanism, _) in mechanisms().items():
        peak = peak_megabytes(partial(mechanism.encode, vector))
        yield row(f"extra memory, {name}", dimension, "MB", [peak, vector.nbytes / 1e6], 0.67)


def server_memory(dimension: int) -> Iterator[Row]:
    """Compare the peak of a mean of 10,000 indices with that of 1,000."""
    mechanism = mechanisms()["index"][0]
    payload = mechanism.encode(update(dimension))
    peaks = [
        peak_megabytes(partial(mechanism.mean, repeat(payload, clients), dimension=dimension))
        for clients in (10_000, 1000)
    ]
    yield row("memory, mean of 10000 beside 1000, index", dimension, "MB", peaks)


def many_clients(dimension: int) -> Iterator[Row]:
    """Compare the time for each payload with that in a mean of 1,000."""
    for name in ("for_budget", "512 bytes", "index"):
        mechanism = mechanisms()[name][0]
        payload, first = mechanism.encode(update(dimension)), math.nan
        for clients in (1000, 10_000, 100_000):
            start = time.perf_counter()
            mechanism.mean(repeat(payload, clients), dimension=dimension)
            each = 1e6 * (time.perf_counter() - start) / clients
            first = each if clients == 1000 else first
            yield row(f"mean of {clients}, {name}", dimension, "us a payload", [each, first])


PARTS: dict[str, Callable[[], list[Iterator[Row]]]] = {
    "mechanisms": lambda: [
        *(part(d) for part in (encoding, averaging, whole_mod) for d in (10**6, 10**7)),
        *(memory(10**8), server_memory(10**6), many_clients(40_000)),
    ],
    "sums": lambda: [*map(gradients.replies, gradients.CASES)],
    "pretrained": lambda: [*map(pretrained.replies, pretrained.CASES)],
    "statistics": lambda: [analysis.speed(10**6)],
    "masks": lambda: [
        *(masking.encoding(10**6, n) for n in (10, 100)),
        masking.server_memory(10**6),
    ],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    logging.getLogger("flwr").setLevel(logging.ERROR)
    for name in parser.parse_args().only:
        with threadpool_limits(1):  # Flower's code uses one core, so ours gets one.
            rows = [each for part in track(PARTS[name](), name) for each in part]
        save_rows(RESULTS / "speed" / f"{name}.csv", rows, show=True)
