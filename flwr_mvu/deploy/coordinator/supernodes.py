"""Serving a stock SuperNode, which speaks Flower's own protocol, through its site's deputy.

It gains what needs no help from its side: a request that is handed out until it has arrived, a
reply without a deadline for all of its objects, and patience with its line and its clock.
"""

import asyncio
import base64
import datetime
import time
from http import HTTPStatus

from flwr_mvu.deploy import adapter, wire
from flwr_mvu.deploy.adapter import Objects, Rejected, SuperNodeCall, UnknownNode
from flwr_mvu.deploy.coordinator.calls import Call, HungUp, Refused
from flwr_mvu.deploy.coordinator.deputy import SUPERNODE, Deputy

MAX_OBJECT_BYTES = 2**28
_MAX_CALL_BYTES = 2**24
"""The limit for every other call. The largest lists the objects of a reply."""
_CLOCK_TOLERANCE_SECONDS = 305
"""Its signature covers only the time, so it must not be good for long. This is Flower's limit."""


class SuperNode:
    """The gateway's side of one site's stock SuperNode."""

    def __init__(self, deputy: Deputy) -> None:
        self._deputy = deputy
        self._confirmed = ""
        """The id of the last request that it has said it has."""
        self._awaited: list[str] = []
        """The ids of the objects of the reply that it has announced, with the root last."""
        self._objects: Objects = {}
        self._size = 0

    def authenticate(self, call: Call) -> None:
        """Refuse a call whose headers the site's key has not signed just now."""
        timestamp = call.headers.get(adapter.TIMESTAMP_HEADER, "")
        signature = base64.b64decode(call.headers.get(adapter.SIGNATURE_HEADER, ""))
        if not wire.is_signed(timestamp.encode(), signature, self._deputy.key):
            raise UnknownNode("the signature is wrong")

        lead = datetime.datetime.fromisoformat(timestamp).timestamp() - time.time()
        if abs(lead) > _CLOCK_TOLERANCE_SECONDS:
            cause = (
                f"its clock is {abs(lead) / 60:,.0f} minutes {'fast' if lead > 0 else 'slow'} by "
                "the server's, so its SuperNode is refused. Set the clock that is wrong."
            )
            self._deputy.tell(cause)
            raise Refused(HTTPStatus.UNAUTHORIZED, f"{self._deputy.name}: {cause}")

    async def serve(self, call: Call) -> None:
        """Answer a call that `authenticate` has let pass."""
        name = adapter.SUPERNODE_PATHS[call.path]
        call.require_size(MAX_OBJECT_BYTES if name == "PushObject" else _MAX_CALL_BYTES)
        parsed = SuperNodeCall(name, await self._body_of(call))
        if name == "ActivateNode":
            await self._activate()
        else:
            await self._recognise(parsed)
        status, answer = await self._answer(parsed)
        await call.answer(answer, {"content-type": adapter.MEDIA_TYPE}, status)

    async def _body_of(self, call: Call) -> bytes:
        pieces = []
        try:
            async for data in call.body():
                pieces.append(data)
                if self._deputy.holder == SUPERNODE and len(pieces) > 1:
                    self._deputy.hear()
        except HungUp:
            self._deputy.tell(
                f"an upload of {int(call.headers['content-length']):,} bytes has broken off. A "
                "stock SuperNode gives it 30 s, and then starts over. On a slow line, the site "
                "should run flwr-mvu node."
            )
            raise
        return b"".join(pieces)

    async def _activate(self) -> None:
        deputy = self._deputy
        await deputy.admit(SUPERNODE)
        if self._has_the_request():
            await deputy.give_up("The SuperNode was restarted, and has lost the message.")

    async def _recognise(self, call: SuperNodeCall) -> None:
        """Accept a call by the site's id, also from a node that was silent for too long."""
        deputy = self._deputy
        if call.node_id != deputy.fleet.node_id:
            raise UnknownNode("the node's id is not this site's")
        if deputy.holder is None:
            await deputy.admit(SUPERNODE)
        if deputy.holder != SUPERNODE:
            raise Refused(HTTPStatus.UNAUTHORIZED, "Another node with this key is connected.")
        deputy.hear_call()

    async def _answer(self, call: SuperNodeCall) -> tuple[int, bytes]:
        deputy = self._deputy
        match call.name:
            case "ActivateNode":
                answer = call.answer(node_id=deputy.fleet.node_id)
            case "DeactivateNode":
                await self._deactivate()
                answer = call.answer()
            case "PullMessages":
                if self._has_the_request():
                    await deputy.forget_request()
                answer = call.answer_with(await deputy.next_request())
            case "PushMessages":
                answer = call.answer(objects_to_push=self._expect(call.announced_ids()))
            case "PushObject":
                answer = call.answer(stored=await self._take(*call.pushed_object()))
            case _:
                if call.name == "ConfirmMessageReceived":
                    self._confirmed = call.confirmed_id()
                return await asyncio.to_thread(deputy.fleet.forward, call)
        return HTTPStatus.OK, answer

    async def _deactivate(self) -> None:
        if self._has_the_request():
            await self._deputy.give_up("The SuperNode was stopped, and has lost the message.")
        await self._deputy.leave()

    def _has_the_request(self) -> bool:
        """Return whether it may have paid for the request in hand, and so must not get it again."""
        request = self._deputy.request
        return request is not None and request.message.metadata.message_id == self._confirmed

    def _expect(self, object_ids: list[str]) -> list[str]:
        """Await a reply, and return the ids of the objects that it lacks."""
        if object_ids != self._awaited:
            self._awaited = object_ids
            self._objects = {}
            self._size = 0
        elif self._is_delivered():
            return []
        # With all objects at hand, the root's call tries the delivery again.
        return [each for each in object_ids[:-1] if each not in self._objects] + object_ids[-1:]

    async def _take(self, object_id: str, content: bytes) -> bool:
        """Keep an object, and deliver the reply with its last one. Return whether all is well."""
        if object_id not in self._awaited or adapter.by_hash([content]).keys() != {object_id}:
            return False
        if self._is_delivered():  # The answer to this call was lost.
            return True
        if object_id not in self._objects:
            if self._size + len(content) > wire.MAX_MESSAGE_BYTES:
                return False
            self._size += len(content)
            self._objects[object_id] = content
        if len(self._objects) < len(self._awaited):
            return True

        try:
            await self._deputy.deliver({each: self._objects[each] for each in self._awaited})
        except UnknownNode:
            raise
        except Rejected:
            self._expect([])
            return False
        self._objects = {}
        return True

    def _is_delivered(self) -> bool:
        return bool(self._awaited) and self._deputy.delivered == wire.short(self._awaited[-1])
