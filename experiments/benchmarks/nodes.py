"""A study on our nodes and on stock SuperNodes: `python -m experiments.benchmarks.nodes`.

Both have the same server, TLS, keys, limits and secure sum.
"""

import statistics
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import tomli_w

from experiments.support.results import RESULTS, Row, save_rows
from flwr_mvu.cli.live_report import live_report
from flwr_mvu.cli.ready_apps import prepare
from flwr_mvu.deploy.adapter import LOOPBACK, Config
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.runs import run_on
from flwr_mvu.deploy.local import LocalFederation
from flwr_mvu.deploy.node.site import NodeFolder, node_config_for
from flwr_mvu.deploy.processes import free_port
from flwr_mvu.study.site.folders import site_files

SITES = 3
ROUNDS = 9


def start_supernode(
    local: LocalFederation, site: NodeFolder, node_config: Config | None = None
) -> None:
    """Start Flower's own node with a site's keys and ledger. It asks for no approval."""
    authority = site.folder / "ca.crt"
    config = site.folder / "supernode.toml"
    authority.write_text(site.invitation.authority)
    config.write_text(tomli_w.dumps(node_config or site.node_config()), "utf-8")
    command = [
        *("flower-supernode", "--superlink", site.invitation.address),
        *("--host", LOOPBACK, "--port", free_port(), "--root-certificates", authority),
        *("--auth-supernode-private-key", site.folder / "node.key", "--node-config", config),
    ]
    local.start(site.settings.name, command)


def measure(folder: Path, *, is_stock: bool) -> Row:
    """Time the rounds of training, by when each begins in the server's log."""
    app, config = prepare("study", ["mvu-secure-sum=true", f"mvu-rounds={ROUNDS}"], "", folder)
    bundle = Bundle.build(app, config | {"num-nodes": SITES})
    round_starts = []
    sites = [node_config_for(1.0, file, "person") for file in site_files("")[:SITES]]
    with LocalFederation(folder, sites) as local, live_report() as show:

        def read(line: str) -> None:
            if "[ROUND" in line:
                round_starts.append(time.monotonic())
            show(line)

        began = time.monotonic()
        local.approve(bundle)
        local.start_federation()
        for site in local.sites:
            if is_stock:
                start_supernode(local, site)
            else:
                local.start_node(site)
        run_on(local.federation, bundle, read)
    round_seconds = [end - start for start, end in pairwise(round_starts)]
    return {
        "nodes": "flower-supernode" if is_stock else "flwr-mvu node",
        "seconds_a_round": round(statistics.fmean(round_seconds), 2),
        "seconds_in_all": round(time.monotonic() - began),
    }


def main() -> None:
    """Write nodes.csv."""
    rows = []
    for is_stock in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            rows.append(measure(Path(folder), is_stock=is_stock))
    for row in rows:
        row["stock/own"] = round(rows[-1]["seconds_a_round"] / row["seconds_a_round"], 1)
    save_rows(RESULTS / "nodes.csv", rows, show=True)


if __name__ == "__main__":
    main()
