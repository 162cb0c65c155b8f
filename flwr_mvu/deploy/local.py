"""A whole federation on this machine, by the steps of docs/deployment.md. It is for demos."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from flwr_mvu.deploy.adapter import LOOPBACK, Config
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.coordinator.federation import Federation
from flwr_mvu.deploy.node.site import NodeFolder
from flwr_mvu.deploy.processes import Processes, free_port


class LocalFederation(Processes):
    """A site for each node config. All processes end with the block."""

    def __init__(self, folder: Path, node_configs: Sequence[Config]) -> None:
        super().__init__(folder / "flower", folder / "logs")
        self.environment["OMP_NUM_THREADS"] = "1"
        self.federation = federation = Federation.create(folder / "fed", LOOPBACK, free_port())
        self.sites = [
            NodeFolder.create(
                folder / f"site-{number}", f"site-{number}", federation.invitation, config
            )
            for number, config in enumerate(node_configs, start=1)
        ]
        federation.add([site.card_file for site in self.sites])
        for site in self.sites:
            site.join(site.members_in(federation.members_file))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start_all(self) -> None:
        self.start_federation()
        for site in self.sites:
            self.start_node(site)

    def start_federation(self) -> "subprocess.Popen[bytes]":
        return self._command("federation", "federation", "start", self.federation.folder)

    def start_node(self, site: NodeFolder) -> "subprocess.Popen[bytes]":
        return self._command(site.settings.name, "node", "start", site.folder)

    def approve(self, bundle: Bundle) -> None:
        """Approve an app at every site, without a review."""
        for site in self.sites:
            with site.approving(bundle):
                pass

    def _command(self, name: str, *words: object) -> "subprocess.Popen[bytes]":
        return self.start(name, [sys.executable, "-m", "flwr_mvu.cli", *words])
