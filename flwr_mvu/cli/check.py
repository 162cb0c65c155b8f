"""`flwr-mvu check`."""

from pathlib import Path
from typing import Annotated

import typer

from flwr_mvu.progress import steps
from flwr_mvu.reports.terminal import AsJson, show, show_verdicts

_SIMULATED_NODE = "partition-id=0 num-partitions=2"


def check(
    app: Annotated[Path, typer.Argument(help="The folder of a Flower app.")],
    node_config: Annotated[
        str, typer.Option(help="As for flower-supernode: 'key=value ...' or a TOML file.")
    ] = _SIMULATED_NODE,
    neighbour: Annotated[
        str | None,
        typer.Option(help="The keys of the node config that name the data less one record."),
    ] = None,
    run_config: Annotated[str, typer.Option("--run-config", "-c", help="As for flwr run.")] = "",
    arrays: Annotated[
        Path | None,
        typer.Option(exists=True, help="An .npz model, if the ServerApp cannot run here."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Try an app on a node's own data. It spends nothing and sends nothing."""
    from flwr_mvu.check.app import App
    from flwr_mvu.check.trials import STEPS, run_trials
    from flwr_mvu.deploy.bundles import parse_config

    loaded = App.read(app, parse_config("--run-config", run_config))
    node = parse_config("--node-config", node_config)
    other = None if neighbour is None else parse_config("--neighbour", neighbour)
    if other is not None and node | other == node:
        raise ValueError("--neighbour changes nothing. Name a copy of the data less one record.")
    with steps(STEPS) as announce:
        verdicts = run_trials(loaded, node, other, arrays, announce)
    if as_json:
        show(verdicts.facts | {"notes": verdicts.notes, "findings": verdicts.findings}, as_json)
    else:
        show_verdicts(verdicts.facts, verdicts.notes, verdicts.findings)
        print(f"\n{len(verdicts.findings) or 'No'} finding(s). Nothing was spent or sent.")
        print("These figures are exact, and not private. Keep them on the node.")
    raise typer.Exit(1 if verdicts.findings else 0)
