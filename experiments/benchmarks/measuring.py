"""Timing, and the rows of results/speed/."""

import threading
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
import psutil
from flwr.app import ArrayRecord, ConfigRecord, Message, Metadata, RecordDict

from experiments.support.results import Row
from flwr_mvu.flower.simulation import note_strategy

Work = Callable[[], object]
MEGABYTE = 1e6


def milliseconds(*works: Work, repeats: int = 7, warm_up: bool = True) -> list[float]:
    """Return each work's median time. They take turns, so that all meet the same conditions."""
    seconds = np.empty((repeats, len(works)))
    for turn in range(repeats):
        for index, work in enumerate(works):
            if warm_up:  # The other work has just flushed the processor's caches.
                work()
            start = time.perf_counter()
            work()
            seconds[turn, index] = time.perf_counter() - start
    return list(1e3 * np.median(seconds, axis=0))


def extra_megabytes(work: Work) -> float:
    """Return by how much the process's resident memory grows, at most, during the work."""
    process = psutil.Process()
    done = threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.is_set():
            sizes.append(process.memory_info().rss)
            time.sleep(0.001)

    threading.Thread(target=watch, daemon=True).start()
    work()
    done.set()
    return (max(sizes) - sizes[0]) / MEGABYTE


def allocated_megabytes(work: Work) -> float:
    """Return the peak of what Python and NumPy allocate during the work."""
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / MEGABYTE


def comparison(
    work: str, size: int, unit: str, ours: float, beside: float, *, target: object = ""
) -> Row:
    """Return a row of results/speed/. `target` is the least that `beside / ours` should be."""
    return {
        "work": work,
        "size": size,
        "unit": unit,
        "ours": round(ours, 2),
        "beside": round(beside, 2),
        "beside/ours": round(beside / ours, 2),
        "target": target,
    }


def server_message(content: RecordDict, message_type: str) -> Message:
    """Return a message as a node gets it. This process plays the server, so nodes are simulated."""
    note_strategy()
    metadata = Metadata(
        run_id=1,
        message_id="id",
        src_node_id=0,
        dst_node_id=1,
        reply_to_message_id="",
        group_id="",
        created_at=time.time(),
        ttl=3600,
        message_type=message_type,
    )
    return Message(content=content, metadata=metadata)  # type: ignore[call-overload]


def train_message(arrays: ArrayRecord) -> Message:
    """Return a plain strategy's request to train this model."""
    return server_message(RecordDict({"arrays": arrays, "config": ConfigRecord()}), "train")
