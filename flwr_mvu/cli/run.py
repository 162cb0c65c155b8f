"""`flwr-mvu run`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from flwr_mvu import checks
from flwr_mvu.files import private_cache
from flwr_mvu.progress import say
from flwr_mvu.reports.terminal import RunConfig


def run(
    app: Annotated[Path, typer.Argument(help="The folder of a Flower app.")],
    federation: Annotated[
        Path | None, typer.Option(help="A running federation's folder. Without one, simulate.")
    ] = None,
    run_config: RunConfig = None,
    nodes: Annotated[
        int | None, typer.Option(help="To simulate. Default: the app's num-nodes, or 2.")
    ] = None,
) -> None:
    """Run an app to its end, and exit with an error if it fails."""
    from flwr_mvu.check.first_look import look_at_simulated_sites
    from flwr_mvu.cli.live_report import live_report
    from flwr_mvu.deploy.bundles import Bundle, parse_overrides
    from flwr_mvu.deploy.coordinator.federation import Federation
    from flwr_mvu.deploy.coordinator.runs import run_on
    from flwr_mvu.deploy.coordinator.simulation import Simulation
    from flwr_mvu.deploy.node.records import SHORT_ID
    from flwr_mvu.deploy.processes import exit_on_signals
    from flwr_mvu.study.settings.study import Study

    bundle = Bundle.build(app, parse_overrides(run_config))
    if bundle.is_study:
        Study.from_config(bundle.config)
    exit_on_signals()
    if federation:
        if nodes is not None:
            raise ValueError("--nodes is for a simulation. A federation runs on its own sites.")
        own = Federation(federation)
        say(f"Submitting {bundle.name}. The sites know it by the id {bundle.id[:SHORT_ID]}.")
        with live_report(everything=True) as read:
            run_on(own, bundle, read)
    else:
        if not find_spec("ray"):
            raise ValueError('To simulate, install "flwr-mvu[simulation]". Or give --federation.')
        wanted = bundle.config.get("num-nodes", 2) if nodes is None else nodes
        count = checks.integer("--nodes", checks.parsed(wanted, int))
        if bundle.is_study:
            look_at_simulated_sites(bundle.config)
        say(f"Starting Flower with {count} simulated nodes. That can take half a minute.")
        with Simulation(private_cache("logs")) as flower, live_report(everything=True) as read:
            flower.run(app, count, bundle.overrides, read)
    print("The run has completed.")
