"""A TCP relay on loopback that stands for a site's line. It counts, throttles and breaks."""

import contextlib
import socket
import struct
import threading
import time
from typing import Self

from flwr_mvu.deploy.adapter import LOOPBACK
from flwr_mvu.deploy.cards import Invitation
from flwr_mvu.deploy.node.site import NodeFolder

_READ_BYTES = 2**16
_THROTTLED_READ_BYTES = 2**11
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Direction:
    """One way of the line, whose speed all connections share.

    Attributes
    ----------
    bytes : int
        What has crossed, with TLS and HTTP, but without the headers of TCP and IP.
    bursts : int
        In how many reads that has come.
    """

    def __init__(self, bytes_per_second: float | None) -> None:
        self.bytes = 0
        self.bursts = 0
        self._speed = bytes_per_second
        self._free_at = 0.0
        self._lock = threading.Lock()

    def read(self, source: socket.socket) -> bytes:
        """Return the next bytes, once they have had the time to cross."""
        data = source.recv(_THROTTLED_READ_BYTES if self._speed else _READ_BYTES)
        with self._lock:
            self.bytes += len(data)
            self.bursts += bool(data)
            start = max(self._free_at, time.monotonic())
            arrival = start + (len(data) / self._speed if self._speed else 0)
            self._free_at = arrival
        time.sleep(max(0, arrival - time.monotonic()))
        return data


class Relay:
    """Passes connections on to a port of loopback, within a `with` block.

    Parameters
    ----------
    target : int
        That port.
    bytes_per_second : float, optional
        The speed in each direction.
    break_seconds : float, optional
        So often all connections are reset, and what is on its way is lost.
    """

    def __init__(
        self,
        target: int,
        bytes_per_second: float | None = None,
        break_seconds: float | None = None,
    ) -> None:
        self.up = Direction(bytes_per_second)
        self.down = Direction(bytes_per_second)
        self.breaks = 0
        self._target = target
        self._break_seconds = break_seconds
        self._listener = socket.create_server((LOOPBACK, 0))
        self.port: int = self._listener.getsockname()[1]
        self._open: set[socket.socket] = set()
        self._closed = threading.Event()

    def __enter__(self) -> Self:
        threading.Thread(target=self._accept, daemon=True).start()
        if self._break_seconds:
            threading.Thread(target=self._break_regularly, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        _interrupt(self._listener)
        self._listener.close()
        self.break_line()

    def carry(self, site: NodeFolder) -> None:
        """Make a site's node connect through this relay, when it next starts."""
        site.invitation = self.invitation_for(site.invitation)
        site.invitation.write(site.folder / "invitation.toml")

    def invitation_for(self, invitation: Invitation) -> Invitation:
        """Return an invitation that leads through this relay."""
        return invitation.model_copy(update={"port": self.port})

    def break_line(self) -> None:
        """Reset all connections."""
        for each in list(self._open):
            self._open.discard(each)
            with contextlib.suppress(OSError):
                each.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            _interrupt(each)

    def _break_regularly(self) -> None:
        while not self._closed.wait(self._break_seconds):
            self.breaks += 1
            self.break_line()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                node, _ = self._listener.accept()
                threading.Thread(target=self._connect, args=(node,), daemon=True).start()

    def _connect(self, node: socket.socket) -> None:
        address = (LOOPBACK, self._target)
        with contextlib.suppress(OSError), node, socket.create_connection(address) as server:
            for each in (node, server):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._open |= {node, server}
            downwards = threading.Thread(
                target=self._pump, args=(server, node, self.down), daemon=True
            )
            downwards.start()
            self._pump(node, server, self.up)
            downwards.join()
            self._open -= {node, server}

    def _pump(self, source: socket.socket, sink: socket.socket, direction: Direction) -> None:
        with contextlib.suppress(OSError):
            while source in self._open:
                data = direction.read(source)
                if not data:
                    break
                sink.sendall(data)
        _interrupt(sink)


def _interrupt(connection: socket.socket) -> None:
    """Wake whichever thread waits on a socket."""
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
