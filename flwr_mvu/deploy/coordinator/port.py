"""The federation's public port, which keeps the connections of strangers few, small and short.

A connection costs memory from its first byte, long before the gateway sees a call on it.
"""

import contextlib
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import uvicorn

MAX_STRANGERS = 256
STRANGER_SECONDS = 60
"""For so long a connection may stay without showing a site's key."""
_MAX_HEADER_BYTES = 2**14
_BACKLOG = 128
_KEEP_ALIVE_SECONDS = 60


class PublicPort:
    """Serves an ASGI app over TLS. A connection is a stranger's until `vouch_for` has its address.

    Parameters
    ----------
    certificate : Path
        The file with the server's certificate and its key.
    """

    def __init__(self, certificate: Path) -> None:
        self._certificate = certificate
        self._loaded_certificate = b""
        self._config: uvicorn.Config | None = None
        self._strangers = _Strangers()

    @contextlib.contextmanager
    def serving(self, app: Callable[..., Any], interface: str, port: int) -> Iterator[None]:
        """Serve from another thread. An empty `interface` stands for all of them."""

        async def on_tick() -> None:
            self._strangers.turn_away()

        self._config = uvicorn.Config(
            app,
            interface="asgi3",
            loop="asyncio:SelectorEventLoop",  # The others do not call the socket's `accept`.
            http="h11",  # The other reads headers of any length.
            h11_max_incomplete_event_size=_MAX_HEADER_BYTES,
            backlog=_BACKLOG,
            lifespan="off",
            ws="none",
            log_level="error",
            proxy_headers=False,
            server_header=False,
            date_header=False,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            callback_notify=on_tick,
            timeout_notify=0,
            ssl_certfile=self._certificate,
        )
        self._config.load()
        listener = _Listener(interface, port, self._strangers)
        server = uvicorn.Server(self._config)
        threading.Thread(target=server.run, args=([listener],), daemon=True).start()
        try:
            yield
        finally:
            server.should_exit = True

    def vouch_for(self, address: object) -> None:
        """Note that the connection from this address is a site's. Only the app may call this."""
        self._strangers.forget(address)

    def load_certificate(self) -> None:
        """Show new connections the certificate that the file has now."""
        current = self._certificate.read_bytes()
        if self._config and self._config.ssl and current != self._loaded_certificate:
            self._config.ssl.load_cert_chain(self._certificate)
            self._loaded_certificate = current


class _Stranger(NamedTuple):
    connection: socket.socket
    since: float


class _Strangers:
    """The connections on which no site has shown its key, with the oldest first."""

    def __init__(self) -> None:
        self._by_address: dict[object, _Stranger] = {}

    def add(self, address: object, connection: socket.socket) -> None:
        """Count a new connection, and make room for it."""
        self.forget(address)
        self._by_address[address] = _Stranger(connection, time.monotonic())
        self.turn_away()

    def forget(self, address: object) -> None:
        self._by_address.pop(address, None)

    def turn_away(self) -> None:
        """Hang up on those that have had their time, and on the oldest while there are too many.

        So those that only sit there cannot keep a site out.
        """
        for address, stranger in list(self._by_address.items()):
            if stranger.connection.fileno() < 0:
                self.forget(address)
        for address, stranger in list(self._by_address.items()):
            is_overdue = time.monotonic() > stranger.since + STRANGER_SECONDS
            if is_overdue or len(self._by_address) > MAX_STRANGERS:
                self.forget(address)
                with contextlib.suppress(OSError):
                    stranger.connection.shutdown(socket.SHUT_RDWR)


class _Listener(socket.socket):
    """A listening socket that counts each new connection among the strangers."""

    def __init__(self, interface: str, port: int, strangers: _Strangers) -> None:
        try:
            plain = socket.create_server((interface, port))
        except OSError as error:
            raise OSError(f"Cannot listen on port {port}: {error.strerror}.") from None
        super().__init__(fileno=plain.detach())
        self._strangers = strangers

    def accept(self) -> tuple[socket.socket, Any]:
        """Take the next connection."""
        connection, address = super().accept()
        with contextlib.suppress(OSError):  # The caller may have gone already.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._strangers.add(address, connection)
        return connection, address
