"""Keeping a stock SuperLink running behind the gateway, with the federation's sites on it."""

import contextlib
import datetime
import json
import os
import shutil
import socket
import threading
import time
from collections.abc import Iterator

import uvicorn

from flwr_mvu.deploy.adapter import LOOPBACK, Control, Rejected, key_text
from flwr_mvu.deploy.cards import node_key
from flwr_mvu.deploy.coordinator import certificates
from flwr_mvu.deploy.coordinator.federation import Federation
from flwr_mvu.deploy.coordinator.gateway import Gateway
from flwr_mvu.deploy.folders import only_process
from flwr_mvu.deploy.processes import Processes
from flwr_mvu.files import atomic_write
from flwr_mvu.progress import say

_RENEW_BEFORE = datetime.timedelta(days=30)
_LOG_BYTES = 2**24


class Server:
    """The SuperLink keeps nothing on disk. What must last is in checkpoints and ledgers."""

    def __init__(self, federation: Federation) -> None:
        self._federation, folder = federation, federation.folder
        self._processes = Processes(folder / "flower", folder / "logs")
        self._gateway = Gateway(federation.invitation.authority)
        self._public = uvicorn.Config(
            self._gateway,
            interface="asgi3",
            lifespan="off",
            ws="none",
            log_level="error",
            server_header=False,
            timeout_keep_alive=60,
            ssl_certfile=federation.certificate,
        )
        self._loaded, self._online, self._problem = b"", set[str](), ""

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
        host, port = self._federation.invitation.host, self._federation.invitation.port
        interface = LOOPBACK if host in (LOOPBACK, "localhost") else ""
        try:
            listener = socket.create_server((interface, port))
        except OSError as error:
            raise OSError(f"Cannot listen on port {port}: {error.strerror}.") from None
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._public.load()
        self._keep_certificate()
        server = uvicorn.Server(self._public)
        threading.Thread(target=server.run, args=([listener],), daemon=True).start()
        try:
            yield
        finally:
            server.should_exit = True

    def _run_superlink(self) -> None:
        """Return when it has died, or has to be replaced."""
        federation, authority = self._federation, self._federation.invitation.authority.encode()
        own, trusted = (federation.folder / "flower" / name for name in ("own.pem", "ca.crt"))
        certificates.write_server(own, federation.authority, LOOPBACK, certificates.AUTHORITY_DAYS)
        trusted.write_bytes(authority)
        options = ["--ssl-ca-certfile", trusted, "--ssl-certfile", own, "--ssl-keyfile", own]
        process, port = self._processes.start_superlink(
            [*options, "--enable-supernode-auth"], authority, federation.folder
        )
        control = Control(port, authority)
        while process.poll() is None:
            try:
                self._keep_certificate()
                self._trim_log()
                if not self._keep_sites(control):
                    return
            except (OSError, Rejected, ValueError) as error:
                if self._problem != str(error):
                    say(f"Cannot keep the federation up to date: {error}")
                self._problem = str(error)
            if not self._gateway.port:
                self._gateway.port = port
                with atomic_write(federation.address_file) as file:
                    file.write(json.dumps({"version": 1, "port": port}).encode())
                say(f"Listening on {federation.invitation.address}.")
            time.sleep(1)

    def _stop_superlink(self) -> None:
        self._gateway.port = None
        self._federation.address_file.unlink(missing_ok=True)
        self._processes.kill()

    def _keep_sites(self, control: Control) -> bool:
        """Make the SuperLink's list that of the cards. Return False if it must start anew."""
        cards, listed = self._federation.sites().values(), control.nodes()
        wanted = {key_text(node_key(card.node_key)): card.name for card in cards}
        for node in listed:
            if node.key not in wanted and node.status != "unregistered":
                control.unregister(node.node_id)
        for key in wanted.keys() - {node.key for node in listed}:
            control.register(wanted[key], key)
        online = {node.name for node in listed if node.status == "online"}
        for name in sorted(online ^ self._online):
            say(f"{name} is {'' if name in online else 'no longer '}connected.")
        self._online = online
        # A SuperLink never takes back a key, so a site that returns waits for the runs to end.
        if any(node.key in wanted and node.status == "unregistered" for node in listed):
            return not all(outcome for outcome, _ in control.outcomes().values())
        return True

    def _keep_certificate(self) -> None:
        path, now = self._federation.certificate, datetime.datetime.now(datetime.UTC)
        if certificates.expiry(path) < now + _RENEW_BEFORE:
            self._federation.renew()
        if self._public.ssl and (current := path.read_bytes()) != self._loaded:
            self._public.ssl.load_cert_chain(path)
            self._loaded = current

    def _trim_log(self) -> None:
        if (log := self._processes.logs / "superlink.log").stat().st_size > _LOG_BYTES:
            shutil.copyfile(log, log.with_suffix(".old"))
            os.truncate(log, 0)
