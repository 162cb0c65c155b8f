"""`flwr-mvu federation start`: a stock SuperLink behind the gateway, with the sites on it.

The SuperLink keeps nothing on disk, and is replaced whenever it dies. What must last is in the
federation's folder, in checkpoints and in the nodes' ledgers.
"""

import contextlib
import datetime
import os
import shutil
import socket
import threading
import time
from collections.abc import Iterator

import uvicorn
from flwr.app import Message

from flwr_mvu.deploy.adapter import (
    LOOPBACK,
    LOOPBACK_HOSTS,
    Control,
    RegisteredNode,
    Rejected,
    key_text,
)
from flwr_mvu.deploy.cards import load_node_key
from flwr_mvu.deploy.coordinator import certificates
from flwr_mvu.deploy.coordinator.federation import Federation
from flwr_mvu.deploy.coordinator.gateway import Gateway
from flwr_mvu.deploy.folders import only_process
from flwr_mvu.deploy.processes import ChildProcess, Processes
from flwr_mvu.flower.server import error_file
from flwr_mvu.progress import say
from flwr_mvu.protocol.refusals import Refusal, RefusalCode, code_of

_RENEW_BEFORE = datetime.timedelta(days=30)
_MAX_LOG_BYTES = 2**24
_UPKEEP_SECONDS = 1
_KEEP_ALIVE_SECONDS = 60
_ALL_INTERFACES = ""


class FederationServer:
    """Serves a federation's folder, and follows the changes that the commands make to it."""

    def __init__(self, federation: Federation) -> None:
        self._federation = federation
        self._flower_home = federation.folder / "flower"
        self._processes = Processes(home=self._flower_home, logs=federation.logs)
        self._processes.environment[error_file.FOLDER_VARIABLE] = str(federation.run_errors)
        self._gateway = Gateway(federation.invitation.authority, self._note_missing_approval)
        self._public_server = uvicorn.Config(
            self._gateway,
            interface="asgi3",
            lifespan="off",
            ws="none",
            log_level="error",
            server_header=False,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            ssl_certfile=federation.certificate,
        )
        self._loaded_certificate = b""
        self._online: set[str] = set()
        self._refused_runs: set[int] = set()
        self._last_problem = ""

    def serve(self) -> None:
        """Run until the process is told to stop."""
        with only_process(self._federation.folder), self._public_port():
            try:
                while True:
                    self._stop_superlink()  # Also one that has outlived a killed server.
                    self._run_superlink()
                    say("Starting the SuperLink again.")
            finally:
                self._stop_superlink()

    @contextlib.contextmanager
    def _public_port(self) -> Iterator[None]:
        """Serve the gateway from another thread."""
        invitation = self._federation.invitation
        interface = LOOPBACK if invitation.host in LOOPBACK_HOSTS else _ALL_INTERFACES
        try:
            listener = socket.create_server((interface, invitation.port))
        except OSError as error:
            raise OSError(f"Cannot listen on port {invitation.port}: {error.strerror}.") from None
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        self._public_server.load()
        self._refresh_certificate()
        server = uvicorn.Server(self._public_server)
        threading.Thread(target=server.run, args=([listener],), daemon=True).start()
        try:
            yield
        finally:
            server.should_exit = True

    def _run_superlink(self) -> None:
        """Start a SuperLink, and look after it until it has died or has to be replaced."""
        authority = self._federation.invitation.authority.encode()
        process, port = self._start_superlink(authority)
        control = Control(port, authority)
        while process.poll() is None:
            try:
                self._refresh_certificate()
                self._trim_log()
                if not self._register_sites(control):
                    return
            except (OSError, Rejected, ValueError) as error:
                self._report_problem(str(error))
            if not self._gateway.superlink_port:
                self._gateway.superlink_port = port
                self._federation.publish_superlink(port)
                say(f"Listening on {self._federation.invitation.address}.")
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
        self._gateway.superlink_port = None
        self._federation.forget_superlink()
        self._processes.kill()

    def _register_sites(self, control: Control) -> bool:
        """Make the SuperLink's nodes those of the cards. Return False if it must start anew."""
        cards = self._federation.sites().values()
        names_by_key = {key_text(load_node_key(card.node_key)): card.name for card in cards}
        nodes = control.nodes()
        for node in nodes:
            if node.key not in names_by_key and not node.is_removed:
                control.unregister(node.node_id)
        for key in names_by_key.keys() - {node.key for node in nodes}:
            control.register(names_by_key[key], key)
        self._report_connections(nodes)

        # A SuperLink never takes back a key, so a site that returns waits for the runs to end.
        has_returning_site = any(node.is_removed and node.key in names_by_key for node in nodes)
        if not has_returning_site:
            return True
        return any(not outcome.status for outcome in control.outcomes().values())

    def _note_missing_approval(self, reply: Message) -> None:
        """Count a site's refusal among the run's errors, whatever its ServerApp makes of it."""
        run_id = reply.metadata.run_id
        if not reply.has_error() or run_id in self._refused_runs:
            return
        if code_of(reply.error.reason or "") is RefusalCode.NOT_APPROVED:
            text = f"{reply.metadata.src_node_id}: {Refusal.of(RefusalCode.NOT_APPROVED).text}"
            error_file.add_error(self._federation.run_errors, run_id, text)
            self._refused_runs.add(run_id)

    def _refresh_certificate(self) -> None:
        """Renew the public certificate before it runs out, and load it whenever it has changed."""
        path = self._federation.certificate
        if certificates.expiry(path) < datetime.datetime.now(datetime.UTC) + _RENEW_BEFORE:
            self._federation.renew()
        current = path.read_bytes()
        if self._public_server.ssl and current != self._loaded_certificate:
            self._public_server.ssl.load_cert_chain(path)
            self._loaded_certificate = current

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
