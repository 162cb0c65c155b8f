"""One HTTP call to the gateway, over ASGI. Its body is read only if and as a handler asks."""

import asyncio
import contextlib
import urllib.parse
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, MutableMapping
from http import HTTPStatus
from typing import Any

AsgiMessage = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[AsgiMessage]]
Send = Callable[[AsgiMessage], Awaitable[None]]

_SLICE_BYTES = 2**16
"""A large body is handed on in such slices, so that a slow line holds back what follows."""


class Refused(Exception):
    """Ends a call with this status and text."""

    def __init__(self, status: HTTPStatus, text: str) -> None:
        super().__init__(text)
        self.status = status


class HungUp(Exception):
    """The caller has gone before the whole body has come."""


class Call:
    """A call's path, query and headers, and the means to read its body and to answer.

    Attributes
    ----------
    is_gone : bool
        Whether the caller has hung up. That shows only within `watched`.
    """

    def __init__(self, scope: AsgiMessage, receive: Receive, send: Send) -> None:
        self.method: str = scope["method"]
        self.path: str = scope["path"]
        self.caller = tuple(scope["client"] or ())
        self.headers = {name.decode(): value.decode("latin-1") for name, value in scope["headers"]}
        self.is_gone = False
        self._query = dict(urllib.parse.parse_qsl(scope["query_string"].decode("latin-1")))
        self._receive = receive
        self._send = send

    def text(self, name: str) -> str:
        """Return a value of the query, which is empty if it is left out."""
        return self._query.get(name, "")

    def count(self, name: str) -> int:
        """Return a whole number of the query, which is 0 if it is left out."""
        text = self.text(name) or "0"
        if not text.isdecimal():
            raise ValueError(f"{name} must be a whole number.")
        return int(text)

    def require_size(self, limit: int) -> None:
        """Refuse a body that is over the limit or of no stated size, before it is read."""
        size = self.headers.get("content-length", "0")
        if "transfer-encoding" in self.headers or int(size) > limit:
            text = f"State a size of at most {limit:,} bytes."
            raise Refused(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, text)

    async def body(self) -> AsyncIterator[bytes]:
        """Yield the body as it comes, and raise `HungUp` if it breaks off."""
        has_more = True
        while has_more:
            event = await self._receive()
            if event["type"] == "http.disconnect":
                raise HungUp
            yield event.get("body", b"")
            has_more = event.get("more_body", False)

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """Keep `is_gone` up to date, for a call without a body."""

        async def watch() -> None:
            while not self.is_gone:
                event = await self._receive()
                self.is_gone = event["type"] == "http.disconnect"

        watching = asyncio.create_task(watch())
        try:
            yield
        finally:
            watching.cancel()

    async def answer(
        self, body: bytes = b"", headers: Mapping[str, object] = {}, status: int = HTTPStatus.OK
    ) -> None:
        """Send a whole answer."""
        await self.begin({**headers, "content-length": len(body)}, status)
        await self.write(body)
        await self.end()

    async def begin(self, headers: Mapping[str, object], status: int = HTTPStatus.OK) -> None:
        """Send the start of an answer."""
        encoded = [(name.encode(), str(value).encode()) for name, value in headers.items()]
        await self._send({"type": "http.response.start", "status": status, "headers": encoded})

    async def write(self, data: bytes) -> None:
        """Send more of an answer's body."""
        for start in range(0, len(data), _SLICE_BYTES):
            piece = data[start : start + _SLICE_BYTES]
            await self._send({"type": "http.response.body", "body": piece, "more_body": True})
            await asyncio.sleep(0)  # Other calls get their turn, and a hang-up is noticed.

    async def end(self) -> None:
        """End an answer."""
        await self._send({"type": "http.response.body"})
