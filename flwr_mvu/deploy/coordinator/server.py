"""`flwr-mvu federation start`: a stock SuperLink behind the gateway, with the sites on it.

The SuperLink keeps nothing on disk, and is replaced whenever it dies. What must last is in the
federation's folder, in checkpoints and in the nodes' ledgers.
"""

import datetime
import os
import shutil
import time

from cryptography.hazmat.primitives.asymmetric import ec

from flwr_mvu.aggregation import kept_runs
from flwr_mvu.deploy.adapter import (
    LOOPBACK,
    LOOPBACK_HOSTS,
    Control,
    Fleet,
    RegisteredNode,
    Rejected,
    key_text,
)
from flwr_mvu.deploy.cards import load_node_key
from flwr_mvu.deploy.coordinator import certificates
from flwr_mvu.deploy.coordinator.attendance import Attendance
from flwr_mvu.deploy.coordinator.deputy import Deputy
from flwr_mvu.deploy.coordinator.federation import Federation
from flwr_mvu.deploy.coordinator.gateway import Gateway
from flwr_mvu.deploy.coordinator.port import PublicPort
from flwr_mvu.deploy.folders import only_process
from flwr_mvu.deploy.processes import ChildProcess, Processes
from flwr_mvu.flower.server import error_file
from flwr_mvu.progress import say

_RENEW_BEFORE = datetime.timedelta(days=30)
_MAX_LOG_BYTES = 2**24
_UPKEEP_SECONDS = 1
_ALL_INTERFACES = ""


class FederationServer:
    """Serves a federation's folder, and follows the changes that the commands make to it."""

    def __init__(self, federation: Federation) -> None:
        self._federation = federation
        self._flower_home = federation.folder / "flower"
        self._processes = Processes(home=self._flower_home, logs=federation.logs)
        self._processes.environment[error_file.FOLDER_VARIABLE] = str(federation.run_errors)
        self._processes.environment[kept_runs.FOLDER_VARIABLE] = str(federation.checkpoints)
        self._port = PublicPort(federation.certificate)
        self._gateway = Gateway(on_site=self._port.vouch_for)
        self._online: set[str] = set()
        self._attendance = Attendance(federation.run_errors)
        self._last_problem = ""

    def serve(self) -> None:
        """Run until the process is told to stop."""
        invitation = self._federation.invitation
        interface = LOOPBACK if invitation.host in LOOPBACK_HOSTS else _ALL_INTERFACES
        with only_process(self._federation.folder):
            self._renew_certificate()
            with self._port.serving(self._gateway, interface, invitation.port):
                self._keep_a_superlink()

    def _keep_a_superlink(self) -> None:
        try:
            while True:
                self._stop_superlink()  # Also one that has outlived a killed server.
                self._run_superlink()
                say("Starting the SuperLink again.")
        finally:
            self._stop_superlink()

    def _run_superlink(self) -> None:
        """Start a SuperLink, and look after it until it has died."""
        authority = self._federation.invitation.authority.encode()
        process, port = self._start_superlink(authority)
        control = Control(port, authority)
        is_published = False
        while process.poll() is None:
            try:
                self._renew_certificate()
                self._port.load_certificate()
                self._trim_log()
                self._appoint_deputies(control, port)
            except (OSError, Rejected, ValueError) as error:
                self._report_problem(str(error))
            if not is_published:
                self._federation.publish_superlink(port)
                say(f"Listening on {self._federation.invitation.address}.")
                is_published = True
            time.sleep(_UPKEEP_SECONDS)

    def _start_superlink(self, authority: bytes) -> tuple[ChildProcess, int]:
        """Start a SuperLink with node authentication, and a certificate of its own for loopback."""
        own = self._flower_home / "own.pem"
        certificates.write_server(
            own, self._federation.authority, LOOPBACK, days=certificates.AUTHORITY_DAYS
        )
        trusted = self._flower_home / "ca.crt"
        trusted.write_bytes(authority)
        tls = ["--ssl-ca-certfile", trusted, "--ssl-certfile", own, "--ssl-keyfile", own]
        return self._processes.start_superlink(
            [*tls, "--enable-supernode-auth"], authority, self._federation.folder
        )

    def _stop_superlink(self) -> None:
        self._gateway.deputies = None
        self._federation.forget_superlink()
        self._processes.kill()

    def _appoint_deputies(self, control: Control, port: int) -> None:
        """Give each site with a card a deputy, and make the SuperLink's nodes those deputies."""
        authority = self._federation.invitation.authority.encode()
        earlier = self._gateway.deputies or {}
        deputies = {}
        for card in self._federation.sites().values():
            site_key = load_node_key(card.node_key)
            deputy = earlier.get(key_text(site_key))
            if deputy is None or deputy.name != card.name:
                own_key = ec.generate_private_key(ec.SECP256R1())
                node_id = control.register(card.name, own_key.public_key())
                fleet = Fleet(port, authority, own_key, node_id)
                deputy = Deputy(card.name, site_key, fleet, self._attendance.note)
            deputies[key_text(site_key)] = deputy
        self._gateway.deputies = deputies

        appointed = {deputy.fleet.node_id for deputy in deputies.values()}
        nodes = control.nodes()
        for node in nodes:
            if node.node_id not in appointed and not node.is_removed:
                control.unregister(node.node_id)
        self._report_connections(nodes)

    def _renew_certificate(self) -> None:
        """Renew the public certificate before it runs out."""
        expiry = certificates.expiry(self._federation.certificate)
        if expiry < datetime.datetime.now(datetime.UTC) + _RENEW_BEFORE:
            self._federation.renew()

    def _trim_log(self) -> None:
        log = self._processes.logs / "superlink.log"
        if log.stat().st_size > _MAX_LOG_BYTES:
            shutil.copyfile(log, log.with_suffix(".old"))
            os.truncate(log, 0)

    def _report_connections(self, nodes: list[RegisteredNode]) -> None:
        online = {node.name for node in nodes if node.is_online}
        for name in sorted(online ^ self._online):
            say(f"{name} is connected." if name in online else f"{name} is no longer connected.")
        self._online = online

    def _report_problem(self, problem: str) -> None:
        if problem != self._last_problem:
            say(f"Cannot keep the federation up to date: {problem}")
        self._last_problem = problem
