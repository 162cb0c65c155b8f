"""`flwr-mvu run`."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flwr_mvu import checks
from flwr_mvu.cli.options import RunConfigOption
from flwr_mvu.files import private_cache
from flwr_mvu.progress import say

if TYPE_CHECKING:
    from flwr_mvu.deploy.bundles import Bundle

_USUAL_NODES = 2


def run(
    app: Annotated[Path, typer.Argument(help="The folder of a Flower app.")],
    federation: Annotated[
        Path | None,
        typer.Option(help="The folder of a running federation. Without one, the app is simulated."),
    ] = None,
    run_config: RunConfigOption = None,
    nodes: Annotated[
        int | None,
        typer.Option(help="The number of simulated nodes. Default: the app's num-nodes, or 2."),
    ] = None,
) -> None:
    """Run an app to its end, in a simulation or on a federation's real nodes.

    It shows the rounds and any site that is not connected. Ctrl-C stops the run. The command exits
    with an error if the run fails, if flwr-mvu logs an error in it, or if fewer sites have approved
    it than its num-nodes or min-nodes.

    A simulation needs the extra "simulation". Its Flower and Ray stay on loopback, and end with the
    command. For a study, it first shows the findings in each site's file.

    On a federation, the sites refuse an app until they have approved it. If the SuperLink goes
    down, the run resumes by itself from its checkpoint.
    """
    from flwr_mvu.deploy import study
    from flwr_mvu.deploy.bundles import Bundle, parse_overrides
    from flwr_mvu.deploy.processes import exit_on_signals

    if federation and nodes is not None:
        raise ValueError("--nodes is for a simulation. A federation runs on its own sites.")
    bundle = Bundle.build(app, parse_overrides(run_config))
    if bundle.is_study:
        study.check_settings(bundle.config)

    exit_on_signals()
    if federation:
        _submit(bundle, federation)
    else:
        _simulate(app, bundle, nodes)
    print("The run has completed.")


def _submit(bundle: "Bundle", folder: Path) -> None:
    from flwr_mvu.cli.live_report import live_report
    from flwr_mvu.deploy.coordinator.federation import Federation
    from flwr_mvu.deploy.coordinator.runs import run_on

    federation = Federation(folder)
    say(f"Submitting {bundle.name}. The sites know it by the id {bundle.short_id}.")
    with live_report(everything=True) as on_line:
        run_on(federation, bundle, on_line)


def _simulate(app: Path, bundle: "Bundle", nodes: int | None) -> None:
    from flwr_mvu.check.first_look import look_at_simulated_sites
    from flwr_mvu.cli.live_report import live_report
    from flwr_mvu.deploy.coordinator.simulation import Simulation

    if not find_spec("ray"):
        raise ValueError('To simulate, install "flwr-mvu[simulation]". Or give --federation.')
    wanted = bundle.config.get("num-nodes", _USUAL_NODES) if nodes is None else nodes
    count = checks.integer("--nodes", checks.parsed(wanted, int))
    if bundle.is_study:
        look_at_simulated_sites(bundle.config)

    say(f"Starting Flower with {count} simulated nodes. That can take half a minute.")
    with Simulation(private_cache("logs")) as flower, live_report(everything=True) as on_line:
        flower.run(app, count, bundle.overrides, on_line)
