"""The federation's public port. It passes on the calls of nodes, and nothing else.

A SuperLink also takes runs on its own port, from anyone, so that port stays on loopback.
"""

import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, MutableMapping
from http import HTTPStatus
from typing import Any

import httpx
from flwr.app import Message

from flwr_mvu.deploy.adapter import (
    LOOPBACK,
    MAX_BODY_BYTES,
    NODE_PATHS,
    PUSH_MESSAGES_PATH,
    pushed_replies,
)

AsgiMessage = MutableMapping[str, Any]
Header = tuple[bytes, bytes]

_HOP_BY_HOP = (b"host", b"connection", b"transfer-encoding", b"upgrade", b"expect", b"date")
"""The headers that belong to one connection, and are not passed on."""
_TIMEOUT_SECONDS = 60
_KEEP_ALIVE_SECONDS = 2
_LARGEST_READ_BODY = 2**16
"""A node's refusal is far smaller. Any larger body streams through unread."""


class Gateway:
    """An ASGI app that forwards a node's calls to the SuperLink.

    Parameters
    ----------
    authority : str
        The certificate by which to trust the SuperLink.
    on_reply : callable
        It gets each reply that the SuperLink has taken from a node, without the content.
    """

    def __init__(self, authority: str, on_reply: Callable[[Message], None]) -> None:
        self.superlink_port: int | None = None
        """None while there is no SuperLink."""
        self._on_reply = on_reply
        self._client = httpx.AsyncClient(
            verify=ssl.create_default_context(cadata=authority),
            timeout=_TIMEOUT_SECONDS,
            limits=httpx.Limits(max_connections=None, keepalive_expiry=_KEEP_ALIVE_SECONDS),
            trust_env=False,
        )

    async def __call__(
        self,
        scope: AsgiMessage,
        receive: Callable[[], Awaitable[AsgiMessage]],
        send: Callable[[AsgiMessage], Awaitable[None]],
    ) -> None:
        answer = await self._answer(scope, _body_from(receive))
        headers = _end_to_end(answer.headers.raw)
        if "content-length" not in answer.headers:
            headers.append((b"content-length", b"%d" % len(answer.content)))
        await send(
            {"type": "http.response.start", "status": answer.status_code, "headers": headers}
        )
        await send({"type": "http.response.body", "body": answer.content})

    async def _answer(self, scope: AsgiMessage, body: AsyncIterator[bytes]) -> httpx.Response:
        path = scope["path"]
        if scope["method"] != "POST" or path not in NODE_PATHS:
            return httpx.Response(HTTPStatus.FORBIDDEN, text="This port serves nodes alone.")

        headers = dict(scope["headers"]) | {b"accept-encoding": b"identity"}
        size = headers.get(b"content-length", b"")
        if b"transfer-encoding" in headers or not size.isdigit() or int(size) > MAX_BODY_BYTES:
            text = f"State a size of at most {MAX_BODY_BYTES:,} bytes."
            return httpx.Response(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, text=text)

        if path != PUSH_MESSAGES_PATH or int(size) > _LARGEST_READ_BODY:
            return await self._forward(path, headers, body)

        whole_body = b"".join([chunk async for chunk in body])
        answer = await self._forward(path, headers, whole_body)
        if answer.is_success:  # The SuperLink has authenticated the node, and parsed the body.
            for reply in pushed_replies(whole_body):
                self._on_reply(reply)
        return answer

    async def _forward(
        self, path: str, headers: dict[bytes, bytes], body: bytes | AsyncIterator[bytes]
    ) -> httpx.Response:
        if not self.superlink_port:
            return httpx.Response(HTTPStatus.SERVICE_UNAVAILABLE, text="The SuperLink is starting.")
        url = f"https://{LOOPBACK}:{self.superlink_port}{path}"
        try:
            return await self._client.post(url, content=body, headers=_end_to_end(headers.items()))
        except Exception:  # Either side may have hung up, at any point.
            text = "The SuperLink does not answer."
            return httpx.Response(HTTPStatus.SERVICE_UNAVAILABLE, text=text)


async def _body_from(receive: Callable[[], Awaitable[AsgiMessage]]) -> AsyncIterator[bytes]:
    has_more = True
    while has_more:
        event = await receive()
        yield event.get("body", b"")
        has_more = event.get("more_body", False)


def _end_to_end(headers: Iterable[Header]) -> list[Header]:
    return [(name, value) for name, value in headers if name.lower() not in _HOP_BY_HOP]
