"""Runs independent jobs in parallel, and keeps each result so that an interrupted sweep resumes."""

import hashlib
import json
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from flwr_mvu.files import atomic_write
from flwr_mvu.progress import track

Job = tuple[Any, ...]


@dataclass(frozen=True)
class Study:
    """What every experiment is told."""

    output: Path
    store: Path
    """Finished jobs, by a hash of their function's name and their arguments."""
    data: dict[str, str]
    """The source of each data set that was found."""
    size: str = "standard"
    """One of "quick", "standard" and "full"."""
    workers: int = os.cpu_count() or 1
    ray: bool = False
    """Send jobs to the Ray cluster that this process has joined."""

    @property
    def quick(self) -> bool:
        return self.size == "quick"

    def run(self, title: str, function: Callable[..., Any], jobs: Sequence[Job]) -> list[Any]:
        """Return `function(*job)` for each job. Results must be JSON."""
        name = f"{function.__module__}.{function.__name__}"
        paths = [
            self.store / f"{hashlib.sha256(f'{name}{job!r}'.encode()).hexdigest()[:32]}.json"
            for job in jobs
        ]
        pending = {path: job for path, job in zip(paths, jobs, strict=True) if not path.exists()}
        if pending:
            finished = (_on_ray if self.ray else self._here)(function, pending)
            for path, result in track(finished, title, len(pending)):
                with atomic_write(path) as file:
                    file.write(json.dumps(result).encode())
        return [json.loads(path.read_text()) for path in paths]

    def _here(
        self, function: Callable[..., Any], jobs: dict[Path, Job]
    ) -> Iterator[tuple[Path, Any]]:
        pool = ProcessPoolExecutor(self.workers, multiprocessing.get_context("spawn"))
        try:
            futures = {pool.submit(_on_one_core, function, job): path for path, job in jobs.items()}
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def _on_ray(function: Callable[..., Any], jobs: dict[Path, Job]) -> Iterator[tuple[Path, Any]]:
    import ray

    resources = ray.cluster_resources()
    share = min(1, resources.get("GPU", 0) / resources["CPU"])
    remote = ray.remote(num_cpus=1, num_gpus=share)(_on_one_core)
    waiting = {remote.remote(function, job): path for path, job in jobs.items()}
    while waiting:
        [done], _ = ray.wait(list(waiting))
        yield waiting.pop(done), ray.get(done)


def _on_one_core(function: Callable[..., Any], job: Job) -> Any:
    with threadpool_limits(1):
        return function(*job)
