"""Doing a comparison's runs on a Ray cluster that is running already, each in a new process."""

import io
import logging
import os
import socket
import tempfile
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from flwr_mvu.compare.job import Job
from flwr_mvu.compare.rows import Refused, Row, Run
from flwr_mvu.compare.snapshot import library_fingerprint
from flwr_mvu.compare.workers import THREAD_VARIABLES
from flwr_mvu.spawning import environment

_CONTACTS_NO_ONE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "FLWR_TELEMETRY_ENABLED": "0",
}
_CONNECT_SECONDS = 10
_LAST_PORT = 65_535
_SAME_LIBRARY = "Install the same flwr-mvu on every machine of the cluster."


def check_address(address: str) -> None:
    """Raise ValueError unless something listens there. Ray itself would wait for minutes."""
    if not find_spec("ray"):
        raise ValueError('For --ray, install "flwr-mvu[simulation]".')
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > _LAST_PORT:
        raise ValueError(f"--ray takes the HOST:PORT that `ray start` prints, not {address!r}.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
    except OSError as error:
        raise ValueError(
            f"No Ray cluster answers at {address}: {error}. Start one with `ray start --head`."
        ) from error


def run_on_cluster(
    address: str,
    job: Job,
    archive: Path,
    log_of: Callable[[Run], Path],
    runs: Sequence[Run],
    jobs: int | None,
) -> Generator[Row | Refused, None, None]:
    """Yield each run's outcome as it ends. A run has one core, and its share of the GPUs.

    At most `jobs` run at a time. Ray repeats a run once if its worker dies.
    """
    with _joined(address) as ray:
        resources = ray.cluster_resources()
        if not resources.get("CPU"):
            raise ValueError(f"The Ray cluster at {address} has no cores. Add a worker to it.")
        gpus = min(1, resources.get("GPU", 0) / resources["CPU"])
        remote = ray.remote(num_cpus=1, num_gpus=gpus, max_calls=1, max_retries=1)(_work)
        shipped = ray.put(archive.read_bytes())
        waiting = list(reversed(runs))
        running: dict[Any, Run] = {}
        while waiting or running:
            while waiting and len(running) < (jobs or len(runs)):
                run = waiting.pop()
                running[remote.remote(job, run, shipped, library_fingerprint())] = run
            [done], _ = ray.wait(list(running))
            run = running.pop(done)
            try:
                outcome, log = ray.get(done)
            except ray.exceptions.RayError as error:
                cause = str(error).strip().splitlines()[-1]
                yield Row(run, error=f"Ray's worker failed: {cause}")
                continue
            log_of(run).write_bytes(log)
            yield outcome


@contextmanager
def _joined(address: str) -> Iterator[Any]:
    """Yield Ray, joined to a cluster in such a way that it contacts nothing else."""
    with tempfile.TemporaryDirectory() as home:
        # Without this file in its home, Ray may ask cloud metadata addresses where it runs.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        with environment(_CONTACTS_NO_ONE | {"HOME": home, "USERPROFILE": home}):
            import ray

            try:
                ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
            except (RuntimeError, ConnectionError) as error:
                raise ValueError(
                    f"Cannot join the Ray cluster at {address}. Run the command on one of its "
                    f"machines, with the same Python and Ray. {error}"
                ) from error
        try:
            yield ray
        finally:
            ray.shutdown()


def _work(job: Job, run: Run, archive: bytes, library: str) -> tuple[Row | Refused, bytes]:
    """Return a run's outcome and its log."""
    if library != library_fingerprint():
        return Refused(f"A worker has another version of flwr-mvu. {_SAME_LIBRARY}"), b""
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    with tempfile.TemporaryDirectory(prefix="flwr-mvu-run-", ignore_cleanup_errors=True) as scratch:
        log = Path(scratch, "log")
        outcome = job.perform(run, io.BytesIO(archive), Path(scratch, "copy").resolve(), log)
        return outcome, log.read_bytes()
