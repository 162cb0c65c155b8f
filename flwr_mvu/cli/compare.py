"""`flwr-mvu compare`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flwr_mvu import checks
from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.options import RunConfigOption
from flwr_mvu.progress import say

if TYPE_CHECKING:
    from flwr_mvu.check.app import App

_USUAL_MECHANISMS = "mvu,gaussian,signsgd,none"
_USUAL_NODES = 2
_MOST_NODES = 10**6
_INTERRUPTED = 130
_OPTIONS_BY_KEY = {"mvu-mechanism": "--mechanisms", "mvu-epsilon": "--epsilons"}
_STUDY = "A study has no model to compare. For its expected errors, run flwr-mvu plan on it."


def compare(
    app: Annotated[
        Path,
        typer.Argument(
            help="The folder of a Flower app, or a ready app: cross_silo, cross_device."
        ),
    ],
    mechanisms: Annotated[
        str | None,
        typer.Option(
            help="Values of mvu-mechanism, or classes of your own as module:Class or "
            "file.py:Class, with commas between them. none is the baseline without noise. "
            f"Default: {_USUAL_MECHANISMS}."
        ),
    ] = None,
    epsilons: Annotated[
        str, typer.Option(help="The budgets, each for a whole run, with commas between them.")
    ] = "1,3,8",
    repeats: Annotated[int, typer.Option(help="The runs of each mechanism at each epsilon.")] = 3,
    output: Annotated[
        Path, typer.Option(help="The folder for compare.csv, compare.png and the stored runs.")
    ] = Path("outputs/compare"),
    nodes: Annotated[
        int | None,
        typer.Option(
            help="The number of simulated nodes. Default: the app's num-nodes, its min-nodes, or 2."
        ),
    ] = None,
    run_config: RunConfigOption = None,
    metric: Annotated[
        str | None,
        typer.Option(help="The metric in the table and the plot. Default: the app's accuracy."),
    ] = None,
    link: Annotated[
        list[Path] | None,
        typer.Option(
            help="Large data that the app only reads, and that is not copied for each run. It may "
            "be given several times."
        ),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(help="The most runs at a time. Default: one for each core, within memory."),
    ] = None,
    ray: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="A Ray cluster that does the runs.")
    ] = None,
) -> None:
    """Show what privacy costs an app's model, under MVU, Gaussian noise and signSGD.

    It runs the app on simulated nodes under each mechanism and epsilon, and without noise. It
    prints a table, and writes compare.csv and a plot of accuracy against epsilon and bytes. The
    app must use MVUMod() and MVUStrategy.from_run_config, and return its metrics.

    Each run has its own process and its own copy of the app, and uses no ledger or checkpoint. The
    same command resumes, and more repeats, epsilons or mechanisms add only the missing runs. If a
    run fails, the others go on, and the command exits with 1.

    A comparison is not private. Run it on public or made-up data only.
    """
    from flwr_mvu.compare.folder import compare_folder
    from flwr_mvu.compare.rows import planned_runs
    from flwr_mvu.deploy.bundles import parse_overrides
    from flwr_mvu.deploy.processes import exit_on_signals

    labels = _items(_USUAL_MECHANISMS if mechanisms is None else mechanisms)
    budgets = [checks.parsed(item, float) for item in _items(epsilons)]
    runs = planned_runs(labels, budgets, repeats)
    if jobs is not None:
        checks.integer("--jobs", jobs)
    if nodes is not None:
        checks.integer("--nodes", nodes, 1, _MOST_NODES)
    overrides = parse_overrides(run_config)
    chosen = _read_app(app, overrides, nodes)
    if mechanisms is None and "mvu-delta" not in overrides:
        chosen = _with_a_delta(chosen)

    exit_on_signals()
    try:
        comparison = compare_folder(
            chosen,
            nodes or _usual_nodes(chosen),
            runs,
            output.expanduser(),
            metric=metric,
            linked=link or (),
            jobs=jobs,
            ray_address=ray,
        )
    except KeyboardInterrupt:
        say("Stopped. The finished runs are kept, and the same command goes on from there.")
        raise typer.Exit(_INTERRUPTED) from None
    comparison.show()
    print(f"\nSaved compare.csv{' and compare.png' if comparison.finished else ''} in {output}")
    raise typer.Exit(1 if comparison.failed else 0)


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _read_app(folder: Path, overrides: dict[str, Any], nodes: int | None) -> "App":
    """Return the app with its settings. Any `mvu-*` key may be given, also one that it lacks."""
    from flwr_mvu.check.app import App
    from flwr_mvu.flower.config import run_settings

    for key, option in _OPTIONS_BY_KEY.items():
        if key in overrides:
            raise ValueError(f"The comparison sets {key} for each run. Give {option} instead.")
    ready_folder = bundled("strategies") / folder.name.replace("-", "_")
    is_a_name = len(folder.parts) == 1 and not (folder / "pyproject.toml").exists()
    is_ready = is_a_name and (ready_folder / "pyproject.toml").exists()

    own_keys = {key: value for key, value in overrides.items() if not key.startswith("mvu-")}
    app = App.read(ready_folder if is_ready else folder, own_keys)
    if app.is_study:
        raise ValueError(_STUDY)
    given = dict(overrides)
    if nodes is not None and "num-nodes" in app.run_config:
        given["num-nodes"] = nodes
    config = _prepared(app, given) if is_ready else app.run_config | given
    run_settings(config)  # A bad key would fail every run.
    return replace(app, run_config=config)


def _prepared(app: "App", given: dict[str, Any]) -> dict[str, Any]:
    """Return a ready app's run config, once its data is found and its features are cached."""
    from flwr_mvu.cli.ready_apps import prepare

    pairs = [f"{key}={value}" for key, value in given.items() if key in app.run_config]
    _, config = prepare(app.folder.name, pairs, data="", output=None)
    return given | config


def _with_a_delta(app: "App") -> "App":
    """Return the app with a delta above 0, without which the usual rivals cannot run."""
    from flwr_mvu.accounting.budget import DEFAULT_DELTA
    from flwr_mvu.flower.config import run_settings

    if run_settings(app.run_config)["mvu-delta"]:
        return app
    say(f"Gaussian noise and signSGD need a delta above 0, so all runs have {DEFAULT_DELTA:g}.")
    return replace(app, run_config=app.run_config | {"mvu-delta": DEFAULT_DELTA})


def _usual_nodes(app: "App") -> int:
    for key in ("num-nodes", "min-nodes"):
        if key in app.run_config:
            return checks.integer(key, checks.parsed(app.run_config[key], int), 1, _MOST_NODES)
    return _USUAL_NODES
