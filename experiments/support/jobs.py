"""Running independent jobs in parallel. Each result is kept, so an interrupted sweep resumes."""

import hashlib
import json
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from experiments.support.results import RESULTS
from flwr_mvu.files import atomic_write, cache_dir
from flwr_mvu.progress import track

Job = tuple[Any, ...]
"""The arguments of one call."""
_ALL_CORES = os.cpu_count() or 1


@dataclass(frozen=True)
class JobRunner:
    """Where an experiment's jobs run and its results go.

    Attributes
    ----------
    output : Path
        The folder for tables and figures.
    store : Path
        The folder of finished jobs, each under a hash of its function's name and its arguments.
    data : dict of str to str
        The source of each data set that was found.
    size : str
        "quick", "standard" or "full".
    workers : int
        The processes on this machine. Each gets one core.
    ray : bool
        Whether jobs go to the Ray cluster that this process has joined.
    seed : int
        For the noise of the paper's grids.
    """

    output: Path
    store: Path
    data: dict[str, str] = field(default_factory=dict)
    size: str = "standard"
    workers: int = _ALL_CORES
    ray: bool = False
    seed: int = 0

    @classmethod
    def cached_in(cls, name: str, workers: int = _ALL_CORES) -> "JobRunner":
        """Return a runner that writes to results/, and keeps its jobs in the cache's folder."""
        return cls(RESULTS, cache_dir() / name, workers=workers)

    @property
    def quick(self) -> bool:
        """Whether only a small version of the experiment is wanted."""
        return self.size == "quick"

    def run(self, title: str, function: Callable[..., Any], jobs: Sequence[Job]) -> list[Any]:
        """Return `function(*job)` for each job. Results must be JSON."""
        paths = [self._result_path(function, job) for job in jobs]
        pending = {path: job for path, job in zip(paths, jobs, strict=True) if not path.exists()}
        if pending:
            run_all = _on_ray if self.ray else self._on_this_machine
            for path, result in track(run_all(function, pending), title, total=len(pending)):
                with atomic_write(path) as file:
                    file.write(json.dumps(result).encode())
        return [json.loads(path.read_text()) for path in paths]

    def _result_path(self, function: Callable[..., Any], job: Job) -> Path:
        call = f"{function.__module__}.{function.__name__}{job!r}"
        digest = hashlib.sha256(call.encode()).hexdigest()
        return self.store / f"{digest[:32]}.json"

    def _on_this_machine(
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
    gpus_per_job = min(1, resources.get("GPU", 0) / resources["CPU"])
    remote = ray.remote(num_cpus=1, num_gpus=gpus_per_job)(_on_one_core)
    waiting = {remote.remote(function, job): path for path, job in jobs.items()}
    while waiting:
        [done], _ = ray.wait(list(waiting))
        yield waiting.pop(done), ray.get(done)


def _on_one_core(function: Callable[..., Any], job: Job) -> Any:
    with threadpool_limits(1):
        return function(*job)
