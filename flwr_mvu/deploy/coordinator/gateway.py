"""The public port. It passes on the calls of nodes, and nothing else.

A SuperLink also takes runs on its own port, from anyone, so that port stays on loopback.
"""

import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, MutableMapping
from typing import Any

import httpx

from flwr_mvu.deploy.adapter import LOOPBACK, MAX_BODY_BYTES, NODE_PATHS

Event = MutableMapping[str, Any]
_OF_ONE_HOP = (b"host", b"connection", b"transfer-encoding", b"upgrade", b"expect", b"date")
_TIMEOUT_SECONDS = 60


class Gateway:
    """An ASGI app. `port` is the SuperLink's, or None while there is none."""

    def __init__(self, authority: str) -> None:
        self.port: int | None = None
        self._client = httpx.AsyncClient(
            verify=ssl.create_default_context(cadata=authority),
            timeout=_TIMEOUT_SECONDS,
            limits=httpx.Limits(max_connections=None, keepalive_expiry=2),
            trust_env=False,
        )

    async def __call__(
        self,
        scope: Event,
        receive: Callable[[], Awaitable[Event]],
        send: Callable[[Event], Awaitable[None]],
    ) -> None:
        async def body() -> AsyncIterator[bytes]:
            while (event := await receive()).get("more_body"):
                yield event["body"]
            yield event.get("body", b"")

        answer = await self._answer(scope, body())
        headers = [pair for pair in answer.headers.raw if pair[0].lower() not in _OF_ONE_HOP]
        if "content-length" not in answer.headers:
            headers.append((b"content-length", b"%d" % len(answer.content)))
        await send(
            {"type": "http.response.start", "status": answer.status_code, "headers": headers}
        )
        await send({"type": "http.response.body", "body": answer.content})

    async def _answer(self, scope: Event, body: AsyncIterator[bytes]) -> httpx.Response:
        if scope["method"] != "POST" or scope["path"] not in NODE_PATHS:
            return httpx.Response(403, text="This port serves nodes alone.")
        headers = dict(scope["headers"]) | {b"accept-encoding": b"identity"}
        size = headers.get(b"content-length", b"")
        if b"transfer-encoding" in headers or not size.isdigit() or int(size) > MAX_BODY_BYTES:
            return httpx.Response(413, text=f"State a size of at most {MAX_BODY_BYTES:,} bytes.")
        if not self.port:
            return httpx.Response(503, text="The SuperLink is starting.")
        own = [pair for pair in headers.items() if pair[0] not in _OF_ONE_HOP]
        try:
            url = f"https://{LOOPBACK}:{self.port}{scope['path']}"
            return await self._client.post(url, content=body, headers=own)
        except Exception:  # Either side may have hung up, at any point.
            return httpx.Response(503, text="The SuperLink does not answer.")
