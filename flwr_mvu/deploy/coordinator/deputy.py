"""A site's deputy, which plays its node at the SuperLink, over loopback and with a key of its own.

The SuperLink hands out a request once, gives a reply three minutes, and takes a minute's silence
for death. No real line can promise to meet that, and the deputy always does. It keeps a request
until that is answered, and passes on a reply only when all of it has come.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import Error, Message

from flwr_mvu.deploy import wire
from flwr_mvu.deploy.adapter import Envelope, Fleet, Objects, Rejected, UnknownNode, Unreachable
from flwr_mvu.deploy.coordinator.calls import Refused
from flwr_mvu.progress import say

PATIENCE_SECONDS = 60
"""A site that is silent for so long is offline."""
PATIENCE_WITH_A_REQUEST_SECONDS = 600
"""One that has a request is given longer, as it may have paid for the reply."""
ROLL_CALL_SECONDS = 5
"""A node that lives is heard within this time."""
_UPKEEP_SECONDS = 10
_ROLL_CALL_STEP_SECONDS = 0.1
_BUSY_POLL_SECONDS = 0.1
_IDLE_POLL_SECONDS = 1.0
_BUSY_SECONDS = 20
"""For so long after a reply, the next request is likely to come soon."""
_SAME_TIME_SECONDS = 0.5
_NODE_UNAVAILABLE = 5
"""Flower's error code for a node that has gone."""


class Holder(NamedTuple):
    """The process that is connected for a site."""

    token: str
    place: str
    """It is the same after a restart, and differs in a copy of the node's folder."""


SUPERNODE = Holder(token="", place="")
"""A stock SuperNode, which cannot be told from another with its key."""


class _Answer(NamedTuple):
    request: Envelope
    time: float


class Deputy:
    """Stands in for one site. All of its methods run in the gateway's event loop.

    Parameters
    ----------
    name : str
        The site's name.
    key : EllipticCurvePublicKey
        The key on the site's card.
    fleet : Fleet
        The way to the SuperLink.
    on_reply : callable
        It gets each reply that the SuperLink has taken, without the content.

    Attributes
    ----------
    holder : Holder or None
        The one process that may act for the site.
    request : Envelope or None
        The request that is in hand, without its objects.
    arrivals : dict
        What has come of its reply, by the reply's short id.
    delivered : str
        The short id of the last reply that the SuperLink has taken.
    has_refused_a_copy : bool
        It is true until the holder has been told.
    """

    def __init__(
        self,
        name: str,
        key: ec.EllipticCurvePublicKey,
        fleet: Fleet,
        on_reply: Callable[[Message], None],
    ) -> None:
        self.name = name
        self.key = key
        self.fleet = fleet
        self.holder: Holder | None = None
        self.request: Envelope | None = None
        self.arrivals: dict[str, wire.Arrival] = {}
        self.delivered = ""
        self.has_refused_a_copy = False
        self._on_reply = on_reply

        self._turn = asyncio.Lock()
        """It is held for each change that waits for the SuperLink."""
        self._upkeep: asyncio.Task[None] | None = None
        self._last_heard = 0.0
        self._calls = 0
        self._roll_calls = 0
        self._last_answer: _Answer | None = None
        self._busy_until = 0.0
        self._last_notice = ""

    @property
    def is_calling_the_roll(self) -> bool:
        """Whether a call that is held should end, so that its node shows itself with the next."""
        return self._roll_calls > 0

    @property
    def poll_seconds(self) -> float:
        """How long to wait before the SuperLink is asked again."""
        return _BUSY_POLL_SECONDS if time.monotonic() < self._busy_until else _IDLE_POLL_SECONDS

    def hear(self) -> None:
        """Note a sign that the holder is still there."""
        self._last_heard = time.monotonic()

    def hear_call(self) -> None:
        """Note a new call, which only a process that lives can make."""
        self._calls += 1
        self.hear()

    def tell(self, notice: str) -> None:
        """Write something about the site into the federation's log, but not twice in a row."""
        if notice != self._last_notice:
            say(f"{self.name}: {notice}")
        self._last_notice = notice

    async def admit(self, holder: Holder) -> None:
        """Let a process act for the site, once no other does, and take the site online.

        Raises
        ------
        Refused
            If the other process turns out to live.
        Unreachable
            If that is not known yet.
        """
        if self.holder and (self.holder != holder or holder == SUPERNODE):
            await self._call_the_roll(holder)
        self.holder = holder
        self.hear_call()  # Of two that have waited, the other now finds this one alive.
        async with self._turn:
            await asyncio.to_thread(self.fleet.beat)
            if not self._upkeep:
                self._upkeep = asyncio.create_task(self._keep_online())

    async def leave(self) -> None:
        """Let the holder go. With a request the site stays online a while, for a restart."""
        self.holder = None
        await self.next_request(is_leaving=True)
        async with self._turn:
            if not (self.request or self.holder):
                await self._go_offline()

    async def next_request(self, *, is_leaving: bool = False) -> Envelope | None:
        """Return the request that is in hand, or else take the next from the SuperLink."""
        async with self._turn:
            if self.request and _closing_time(self.request) < time.time():
                await self._discard()
            while not self.request and (self.holder or is_leaving):
                self.request = await asyncio.to_thread(self.fleet.pull)
                if not self.request:
                    break
                if self._repeats_the_last(self.request):
                    await self._discard()
            return self.request

    def request_named(self, short_id: str) -> Envelope:
        """Return the request in hand if it is this one, and else raise `Rejected`."""
        if not self.request or wire.short(self.request.message.metadata.message_id) != short_id:
            raise Rejected("the server no longer waits for this message")
        return self.request

    async def deliver(self, objects: Objects) -> None:
        """Hand the SuperLink a whole reply. To do that twice does no harm."""
        reply = await asyncio.to_thread(Envelope.from_objects, objects)
        metadata = reply.message.metadata
        if metadata.src_node_id != self.fleet.node_id:
            raise Rejected("the reply is in another node's name")

        async with self._turn:
            if self.delivered == wire.short(metadata.message_id):
                return
            await asyncio.to_thread(self.fleet.push, reply)
            self.delivered = wire.short(metadata.message_id)
            self._on_reply(reply.message)
            self._busy_until = time.monotonic() + _BUSY_SECONDS
            request = self.request
            if request and request.message.metadata.message_id == metadata.reply_to_message_id:
                self._last_answer = _Answer(request, time.time())
                await self._discard()

    async def give_up(self, reason: str) -> None:
        """Tell the server that the request in hand gets no reply, so that it does not wait."""
        async with self._turn:
            if not self.request:
                return
            error = Message(Error(_NODE_UNAVAILABLE, reason), reply_to=self.request.message)
            with contextlib.suppress(Rejected):
                await asyncio.to_thread(self.fleet.push, self.request.answered(error))
            await self._discard()

    async def forget_request(self) -> None:
        """Let go of the request in hand, and leave the server waiting for its reply."""
        async with self._turn:
            await self._discard()

    async def _call_the_roll(self, newcomer: Holder) -> None:
        """Return once the holder has shown itself gone by its silence.

        In the holder's own place the newcomer is almost surely its restart, as a folder has a
        lock. Anywhere else it must wait until the site would be offline, since the holder's line
        may only be broken.
        """
        place = self.holder.place if self.holder else ""
        is_restart = bool(place) and place == newcomer.place
        # A process that was killed may still have had one call on its way.
        proof_of_life = self._calls + (2 if is_restart else 1)
        deadline = time.monotonic() + wire.LONGEST_HOLD_SECONDS
        self._roll_calls += 1
        try:
            while self.holder and self._silence < self._longest_silence(is_restart):
                if self._calls >= proof_of_life:
                    raise self._refusal_of_a_copy()
                if time.monotonic() > deadline:
                    raise Unreachable("another process with this node's key may still be running")
                await asyncio.sleep(_ROLL_CALL_STEP_SECONDS)
        finally:
            self._roll_calls -= 1

    def _longest_silence(self, is_restart: bool) -> float:
        if is_restart:
            return ROLL_CALL_SECONDS
        return PATIENCE_SECONDS if self.holder == SUPERNODE else self._patience

    def _refusal_of_a_copy(self) -> Refused:
        self.has_refused_a_copy = True
        self.tell(
            "refused a second node with this site's key, while the first is connected. Its folder "
            "has been copied, and either may be the copy. Ask the site to compare their ledgers."
        )
        return Refused(HTTPStatus.CONFLICT, "Another node with this key is connected.")

    @property
    def _silence(self) -> float:
        return time.monotonic() - self._last_heard

    @property
    def _patience(self) -> float:
        return PATIENCE_WITH_A_REQUEST_SECONDS if self.request and self.holder else PATIENCE_SECONDS

    async def _keep_online(self) -> None:
        """Send the site's heartbeats, for as long as there is hope to hear from it."""
        while self._upkeep is asyncio.current_task():
            await asyncio.sleep(_UPKEEP_SECONDS)
            async with self._turn:
                if self._upkeep is not asyncio.current_task():
                    return
                if self._silence > self._patience:
                    await self._go_offline()
                    return
                with contextlib.suppress(Unreachable, UnknownNode):
                    await asyncio.to_thread(self.fleet.beat)
                    if self.request and not await self._is_open(self.request):
                        await self._discard()

    async def _is_open(self, request: Envelope) -> bool:
        if _closing_time(request) < time.time():
            return False
        return await asyncio.to_thread(self.fleet.is_running, request.message.metadata.run_id)

    async def _go_offline(self) -> None:
        """The SuperLink then answers for the site, so the request in hand must not be paid for."""
        self.holder = None
        self._upkeep = None
        await self._discard()
        with contextlib.suppress(Unreachable, Rejected):
            await asyncio.to_thread(self.fleet.sign_off)

    async def _discard(self) -> None:
        """Drop the request in hand, and have the SuperLink free its objects."""
        request = self.request
        self.request = None
        self.arrivals = {}
        if request:
            with contextlib.suppress(Unreachable, Rejected):
                await asyncio.to_thread(self.fleet.confirm, request)

    def _repeats_the_last(self, request: Envelope) -> bool:
        """Return whether the server has sent a request again while its reply was on the way.

        It does that when a reply is overdue, with the same content and closing time. To pass that
        on would send the model and the reply over a slow line once more.
        """
        if not self._last_answer:
            return False
        answered = self._last_answer.request
        first = answered.message.metadata
        again = request.message.metadata
        return (
            (again.run_id, again.message_type) == (first.run_id, first.message_type)
            and request.object_ids[:-1] == answered.object_ids[:-1]
            and abs(_closing_time(request) - _closing_time(answered)) < _SAME_TIME_SECONDS
            and first.created_at + 2 * _SAME_TIME_SECONDS < again.created_at
            and again.created_at < self._last_answer.time
        )


def _closing_time(request: Envelope) -> float:
    metadata = request.message.metadata
    return metadata.created_at + metadata.ttl
