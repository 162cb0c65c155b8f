"""Serving `flwr-mvu node` through its site's deputy. The other end is in `deploy/node/line.py`."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable

from flwr_mvu.deploy import adapter, wire
from flwr_mvu.deploy.adapter import Rejected, UnknownNode, Unreachable
from flwr_mvu.deploy.coordinator.calls import Call
from flwr_mvu.deploy.coordinator.deputy import Deputy

_MAX_PIECE_BYTES = 2**24
_RUN_CHECK_SECONDS = 3
_BEAT_STEP_SECONDS = 0.5
_FIRST_OBJECT_POLL_SECONDS = 0.04
_LONGEST_OBJECT_POLL_SECONDS = 1.0

Headers = dict[str, object]


def clock_header() -> Headers:
    """Return the header with the server's time, in milliseconds."""
    return {wire.TIME_HEADER: round(1000 * time.time())}


class OwnNodeCall:
    """One call of the process that has signed on for a site."""

    def __init__(self, call: Call, deputy: Deputy) -> None:
        self._call = call
        self._deputy = deputy
        self._holder = deputy.holder

    async def serve(self) -> None:
        """Answer the call."""
        call = self._call
        name = call.path.removeprefix(wire.PREFIX)
        self._deputy.hear_call()
        call.require_size(_MAX_PIECE_BYTES if name == wire.REPLY else 0)
        if name == wire.REPLY:
            await self._take_piece()
            return

        handlers = {
            wire.POLL: self._poll,
            wire.BEAT: self._beat,
            wire.APP: self._send_app,
            wire.REQUEST: self._send_request,
            wire.SIGN_OFF: self._sign_off,
        }
        if name not in handlers:
            raise ValueError("There is no such call.")
        with call.watched():
            await handlers[name]()

    async def _sign_off(self) -> None:
        await self._deputy.leave()
        await self._call.answer()

    async def _beat(self) -> None:
        deadline = self._end_of_hold()
        while self._may_hold(deadline):
            await asyncio.sleep(_BEAT_STEP_SECONDS)
        await self._call.answer(headers=self._notices())

    async def _poll(self) -> None:
        """Hold the call until there is a request, or one of the node's runs has ended."""
        deputy = self._deputy
        with contextlib.suppress(Rejected):
            deputy.request_named(self._call.text("dropped"))
            await deputy.give_up("The node has dropped the message. Its own log says why.")

        deadline = self._end_of_hold()
        next_run_check = time.monotonic() + _RUN_CHECK_SECONDS
        news: Headers = {}
        while True:
            request = await deputy.next_request()
            if request:
                await self._call.answer(request.head, clock_header() | self._notices())
                return
            if time.monotonic() > next_run_check:
                next_run_check = time.monotonic() + _RUN_CHECK_SECONDS
                news = await self._ended_runs()
            if news or not self._may_hold(deadline):
                await self._call.answer(headers=news | self._notices())
                return
            await asyncio.sleep(deputy.poll_seconds)

    def _end_of_hold(self) -> float:
        return time.monotonic() + min(self._call.count("hold"), wire.LONGEST_HOLD_SECONDS)

    def _may_hold(self, deadline: float) -> bool:
        """Return whether to hold the call longer. A call that is open shows that its node lives."""
        deputy = self._deputy
        if self._call.is_gone or deputy.holder != self._holder:
            return False
        deputy.hear()
        has_news = deputy.is_calling_the_roll or deputy.has_refused_a_copy
        return not has_news and time.monotonic() < deadline

    def _notices(self) -> Headers:
        if not self._deputy.has_refused_a_copy:
            return {}
        self._deputy.has_refused_a_copy = False
        return {wire.COPY_HEADER: 1}

    async def _ended_runs(self) -> Headers:
        is_running = self._deputy.fleet.is_running
        runs = self._call.text("runs").split()
        ended = [run for run in runs if not await asyncio.to_thread(is_running, int(run))]
        return {wire.ENDED_HEADER: " ".join(ended)} if ended else {}

    async def _send_app(self) -> None:
        parts = await asyncio.to_thread(self._deputy.fleet.app_of, self._call.count("id"))

        async def part_at(place: int) -> bytes:
            return parts[place]

        await self._send_parts(len(parts), part_at)

    async def _send_request(self) -> None:
        """Send a request's objects, each as the SuperLink gives it, so that none is kept here."""
        request = self._deputy.request_named(self._call.text("id"))
        run_id = request.message.metadata.run_id
        object_ids = request.object_ids

        async def part_at(place: int) -> bytes:
            return await self._uploaded_object(run_id, object_ids[place])

        await self._send_parts(len(object_ids), part_at)

    async def _uploaded_object(self, run_id: int, object_id: str) -> bytes:
        """Return an object, once the ServerApp has uploaded it."""
        deadline = time.monotonic() + wire.LONGEST_HOLD_SECONDS
        pause = _FIRST_OBJECT_POLL_SECONDS
        while time.monotonic() < deadline:
            content = await asyncio.to_thread(self._deputy.fleet.object_of, run_id, object_id)
            if content:
                return content
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_OBJECT_POLL_SECONDS)
        raise Unreachable("the server is still uploading the message")

    async def _send_parts(self, count: int, part_at: Callable[[int], Awaitable[bytes]]) -> None:
        """Stream parts from the byte that the call names.

        If a later part fails, the stream ends early. The node's next call then learns the cause.
        """
        call = self._call
        first = call.count("part")
        if first >= count:
            await call.answer(headers={wire.PARTS_HEADER: count})
            return
        rest_of_first = wire.framed(await part_at(first))[call.count("start") :]
        await call.begin({wire.PARTS_HEADER: count})
        await call.write(rest_of_first)
        with contextlib.suppress(Unreachable, Rejected):
            for place in range(first + 1, count):
                if call.is_gone:
                    break
                await call.write(wire.framed(await part_at(place)))
        await call.end()

    async def _take_piece(self) -> None:
        """Add a piece to a reply, deliver that once it is whole, and say how much has come."""
        call = self._call
        deputy = self._deputy
        reply_id = call.text("id")
        size = call.count("size")
        if not reply_id or size > wire.MAX_MESSAGE_BYTES:
            raise ValueError(f"A reply has an id, and at most {wire.MAX_MESSAGE_BYTES:,} bytes.")
        if reply_id == deputy.delivered:  # The answer to its last piece was lost.
            await call.answer(headers={wire.RECEIVED_HEADER: size})
            return

        deputy.request_named(call.text("to"))
        arrival = deputy.arrivals.get(reply_id, wire.Arrival())
        deputy.arrivals = {reply_id: arrival}
        await self._read_into(arrival)
        if arrival.size >= size:
            await self._deliver(arrival)
        await call.answer(headers={wire.RECEIVED_HEADER: arrival.size})

    async def _read_into(self, arrival: wire.Arrival) -> None:
        """Keep each byte as it comes, so that a piece that breaks off is not sent again.

        A call that the node has given up may still be bringing the same bytes as its next.
        """
        position = self._call.count("start")
        async for data in self._call.body():
            if position <= arrival.size:
                arrival.add(data[arrival.size - position :])
            position += len(data)
            self._deputy.hear()

    async def _deliver(self, arrival: wire.Arrival) -> None:
        objects = await asyncio.to_thread(adapter.by_hash, arrival.parts)
        try:
            await self._deputy.deliver(objects)
        except Rejected as error:
            if not isinstance(error, UnknownNode):
                self._deputy.tell(f"a reply has come in vain: {error}.")
            raise
