"""`flwr-mvu check`."""

from pathlib import Path
from typing import Annotated

import typer

from flwr_mvu.cli.options import AsJson, RunConfigOption
from flwr_mvu.reports.terminal import show

_SIMULATED_NODE = "partition-id=0 num-partitions=2"


def check(
    app: Annotated[Path, typer.Argument(help="The folder of a Flower app.")],
    node_config: Annotated[
        str,
        typer.Option(
            help="The node's config, as for flower-supernode: 'key=value ...' or a TOML file. If "
            "it lacks a limit or a ledger, the check notes the line to add and goes on."
        ),
    ] = _SIMULATED_NODE,
    neighbour: Annotated[
        str | None,
        typer.Option(
            help="The keys of the node config that name a copy of the data without its first "
            "record, as in 'data=\"less.csv\"'. The sum may then move by one clip norm at most, "
            "and no other example's gradient may change its norm."
        ),
    ] = None,
    run_config: RunConfigOption = None,
    arrays: Annotated[
        Path | None,
        typer.Option(
            exists=True,
            metavar="FILE.npz",
            help="The first model, if the app's ServerApp cannot run on this machine.",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Try an app on a node's own data. It spends nothing and sends nothing.

    Run it before a real run, because a real node hides its failures from the server. The check
    acts as a real node. It takes its messages from the app's ServerApp, which gets made-up
    statistics and is ended before it trains. It exits with 1 if it has a finding, and each finding
    names its cure.

    It runs a round, and so finds a refusal, a failing handler, a missing or misplaced mod, too
    little budget, rows that add nothing, gradients that are all zero, and ids that look like
    positions or count as one person. It runs the evaluation, and finds a metric outside its bounds
    and a target that is no single class. It asks each evaluate and query handler as a plain
    strategy would, and finds exact metrics that the node config allows.

    It sums again in another order, and finds an example that leaves something behind for the
    next. With --neighbour it sums again without one record, and finds a split or a scaler that
    lets one record move others. A pass is evidence and no proof, as the check tries one other
    order and one record: a scaler by minimum and maximum shows only if that record is extreme.

    For a study it reads the site's file. It lists the first 100 places of each kind of bad cell or
    row, and finds codes for unknown, another unit, ids that look alike and a long export. It
    prints the line that writes the reading down in the node config. Without data in the node
    config, it tries a simulated site's file.

    The check runs the app's code, so use it only on apps that you trust. Its output is exact, and
    must stay on the node.
    """
    from flwr_mvu.check.app import App
    from flwr_mvu.check.trials import check_app
    from flwr_mvu.deploy.bundles import parse_config, parse_overrides

    verdicts = check_app(
        App.read(app, parse_overrides(run_config)),
        parse_config("--node-config", node_config),
        neighbour=None if neighbour is None else parse_config("--neighbour", neighbour),
        arrays=arrays,
    )
    if as_json:
        remarks = {"notes": verdicts.notes, "findings": verdicts.findings}
        show(verdicts.facts | remarks, as_json=True)
    else:
        verdicts.show()
        print("These figures are exact, and not private. Keep them on the node.")
    raise typer.Exit(1 if verdicts.findings else 0)
