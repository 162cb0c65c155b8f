"""Timing, and the rows of results/speed/."""

import threading
import time
from collections.abc import Callable, Sequence

import numpy as np
import psutil
from flwr.app import ArrayRecord, ConfigRecord, Message, Metadata, RecordDict

from experiments.support.results import Row
from flwr_mvu.flower.simulation import note_strategy


def milliseconds(
    *works: Callable[[], object], repeats: int = 7, warm_up: bool = True
) -> list[float]:
    """Return each work's median time. They take turns, so that all meet the same conditions."""
    times = np.empty((repeats, len(works)))
    for turn, index in np.ndindex(times.shape):
        if warm_up:  # The other work has just flushed the processor's caches.
            works[index]()
        start = time.perf_counter()
        works[index]()
        times[turn, index] = time.perf_counter() - start
    return list(1e3 * np.median(times, axis=0))


def extra_megabytes(work: Callable[[], object]) -> float:
    """Return by how much the process's resident memory grows, at most, during the work."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.is_set():
            sizes.append(process.memory_info().rss)
            time.sleep(0.001)

    threading.Thread(target=watch, daemon=True).start()
    work()
    done.set()
    return (max(sizes) - sizes[0]) / 1e6


def row(work: str, size: int, unit: str, figures: Sequence[float], target: object = "") -> Row:
    ours, beside = figures
    rounded = {"ours": round(ours, 2), "beside": round(beside, 2)}
    facts = {"work": work, "size": size, "unit": unit, **rounded}
    return facts | {"beside/ours": round(beside / ours, 2), "target": target}


def train_message(arrays: ArrayRecord) -> Message:
    note_strategy()  # This process plays the server, so a node without a limit is simulated.
    metadata = Metadata(1, "id", 0, 1, "", "", time.time(), 3600, "train")
    content = RecordDict({"arrays": arrays, "config": ConfigRecord()})
    return Message(content=content, metadata=metadata)  # type: ignore[call-overload]
