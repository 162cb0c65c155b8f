"""A comparison of an app in a folder, which resumes, and runs on all cores or on a cluster."""

from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path

from flwr_mvu.check.app import App
from flwr_mvu.compare.cluster import check_address, run_on_cluster
from flwr_mvu.compare.comparison import Comparison
from flwr_mvu.compare.job import Job
from flwr_mvu.compare.own_mechanisms import MechanismSource
from flwr_mvu.compare.rows import BUILT_IN, Refused, Row, Run
from flwr_mvu.compare.snapshot import Snapshot
from flwr_mvu.compare.store import Store, locked
from flwr_mvu.compare.summary import choose_metric
from flwr_mvu.compare.workers import Workers, usable_cores
from flwr_mvu.progress import printable, say, track


def compare_folder(
    app: App,
    nodes: int,
    runs: Sequence[Run],
    output: Path,
    *,
    metric: str | None = None,
    linked: Sequence[Path] = (),
    jobs: int | None = None,
    ray_address: str | None = None,
) -> Comparison:
    """Do the runs that `output` does not hold yet, and save the comparison of all of them there.

    Parameters
    ----------
    app : App
        The app with its run config.
    nodes : int
        The number of simulated nodes.
    runs : sequence of Run
        From `planned_runs`.
    output : Path
        The folder for the results, the stored runs and their logs.
    metric : str, optional
        As for `Comparison`.
    linked : sequence of Path
        Data that the runs read where it is, and that is not copied for them.
    jobs : int, optional
        The most runs at a time. By default there is one for each core.
    ray_address : str, optional
        The cluster that does the runs, in place of this machine.

    Raises
    ------
    Refused
        As soon as a run shows that the app cannot be compared.
    """
    labels = dict.fromkeys(run.mechanism for run in runs if run.mechanism not in BUILT_IN)
    own = {label: MechanismSource.find(label, app.folder) for label in labels}
    if ray_address is not None:
        check_address(ray_address)

    with locked(output.absolute()) as folder:
        archive = folder / "snapshot.tar"
        try:
            snapshot = Snapshot.take(app, own, linked, archive)
            fingerprint = f"{snapshot.fingerprint} on {nodes} nodes"
            store = Store(folder, fingerprint, snapshot.mechanism_fingerprints)
            rows = _stored_rows(store, runs, metric)
            missing = [run for run in runs if run not in rows]
            say(f"{len(runs)} runs on {nodes} simulated nodes, of which {len(rows)} are stored.")

            job = Job(snapshot, nodes, own)
            if missing and ray_address is not None:
                outcomes = run_on_cluster(ray_address, job, archive, store.log_of, missing, jobs)
                rows |= _collect(outcomes, len(missing), store, metric)
            elif missing:
                at_a_time = min(jobs or usable_cores(), len(missing))
                outcomes = Workers(job, archive, store.log_of, at_a_time).run(missing)
                rows |= _collect(outcomes, len(missing), store, metric)
        finally:
            archive.unlink(missing_ok=True)

        comparison = Comparison([rows[run] for run in runs], metric)
        comparison.save(output)
        return comparison


def _stored_rows(store: Store, runs: Sequence[Run], metric: str | None) -> dict[Run, Row]:
    rows = {row.run: row for row in map(store.read, runs) if row}
    if rows:
        choose_metric(list(rows.values()), metric)
    elif store.count_other_runs():
        say(
            f"The {store.count_other_runs()} stored runs are of other code, data or settings. They "
            "are kept, and not used."
        )
    return rows


def _collect(
    outcomes: Generator[Row | Refused, None, None], count: int, store: Store, metric: str | None
) -> dict[Run, Row]:
    """Store each run as it finishes. One that fails is not stored, so it is tried next time."""
    rows = {}
    with closing(outcomes):
        for row in track(outcomes, "Comparing", total=count):
            if isinstance(row, Refused):
                raise row
            rows[row.run] = row
            if row.error:
                news = f"failed. Its log is {store.log_of(row.run)}"
            else:
                store.write(row)
                name = choose_metric([row], metric)
                news = f"{name} {row.metrics[name]:.4g}"
            say(printable(f"[{len(rows)}/{count}] {row.run}: {news}"))
    return rows
