"""A whole federation on this machine, by the steps of docs/deployment.md. It is for demos."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from flwr_mvu.deploy.adapter import LOOPBACK, Config
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.federation import Federation
from flwr_mvu.deploy.node.site import NodeFolder
from flwr_mvu.deploy.processes import ChildProcess, Processes, free_port


class LocalFederation(Processes):
    """A federation on loopback with its sites, all set up and joined but not yet started.

    Use it in a `with` block, at whose end all of its processes are killed.

    Parameters
    ----------
    folder : Path
        It gets the folders `fed`, `site-1`, `site-2` and so on, and `logs`.
    node_configs : sequence of dict
        One for each site.
    """

    def __init__(self, folder: Path, node_configs: Sequence[Config]) -> None:
        super().__init__(home=folder / "flower", logs=folder / "logs")
        self.environment["OMP_NUM_THREADS"] = "1"
        self.federation = Federation.create(folder / "fed", LOOPBACK, free_port())

        self.sites: list[NodeFolder] = []
        for number, config in enumerate(node_configs, start=1):
            name = f"site-{number}"
            site = NodeFolder.create(folder / name, name, self.federation.invitation, config)
            self.sites.append(site)

        self.federation.add([site.card_file for site in self.sites])
        for site in self.sites:
            site.join(site.members_in(self.federation.members_file))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start_all(self) -> None:
        """Start the federation and every node."""
        self.start_federation()
        for site in self.sites:
            self.start_node(site)

    def start_federation(self) -> ChildProcess:
        """Run `flwr-mvu federation start`, under the name "federation"."""
        return self._start_command("federation", ["federation", "start", self.federation.folder])

    def start_node(self, site: NodeFolder) -> ChildProcess:
        """Run `flwr-mvu node start`, under the site's name."""
        return self._start_command(site.settings.name, ["node", "start", site.folder])

    def approve(self, bundle: Bundle) -> None:
        """Approve an app at every site, without a review."""
        for site in self.sites:
            with site.approving(bundle):
                pass

    def _start_command(self, name: str, arguments: Sequence[object]) -> ChildProcess:
        return self.start(name, [sys.executable, "-m", "flwr_mvu.cli", *arguments])
