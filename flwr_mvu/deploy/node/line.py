"""A node's end of the line to the gateway. `flwr_mvu.deploy.wire` has what both ends share.

It trusts only its federation's certificate, and bounds all that it reads. A call that fails can be
made again, and then goes on from the byte at which the line broke.
"""

import contextlib
import math
import secrets
import time
from collections.abc import Collection, Iterator, Mapping
from http import HTTPStatus
from typing import NamedTuple

import httpx
from cryptography.hazmat.primitives.asymmetric import ec

from flwr_mvu.deploy import adapter, wire
from flwr_mvu.deploy.adapter import Config, Envelope, Objects, Rejected, UnknownNode, Unreachable
from flwr_mvu.deploy.cards import Invitation
from flwr_mvu.deploy.proxies import proxy_for
from flwr_mvu.flower.adapter import let_go
from flwr_mvu.protocol.refusals import SAME_VERSION

_TOKEN_BYTES = 16
_MAX_ANSWER_BYTES = 2**16
"""The limit for every answer but a download."""
_SILENCE_SECONDS = wire.LONGEST_HOLD_SECONDS + 20
"""A connection that carries nothing for so long is broken."""
_SIGN_OFF_SECONDS = 5
_LONGEST_COUNT_DIGITS = 18
_KEEP_ALIVE_SECONDS = 50
_SHORTEST_HOLD_SECONDS = 5
_HOLD_GROWTH = 1.01
_FIRST_PIECE_BYTES = 2**17
_SMALLEST_PIECE_BYTES = 2**12
_LARGEST_PIECE_BYTES = 2**23
_PIECE_SECONDS = 4
"""A piece of a reply should take about so long, which is far from any timeout."""

Query = Mapping[str, str | int]


class Duplicate(ValueError):
    """Another process with this node's key is connected."""


class News(NamedTuple):
    """What a poll has brought."""

    request: Envelope | None
    """The next request, without its objects."""
    ended_runs: Collection[int] = ()


class Line:
    """A node's calls to its federation. Each may raise `Unreachable` or `Rejected`.

    Only `beat` may be called from a second thread.

    Parameters
    ----------
    invitation : Invitation
        Where the federation is, and the only certificate that is trusted.
    key : EllipticCurvePrivateKey
        The node's key.
    place : str
        A name that a node keeps over a restart, and that a copy of its folder does not get.

    Attributes
    ----------
    node_id : int
        The node's id at the SuperLink, once it has signed on.
    clock_lead : float
        By how many seconds this machine's clock is ahead of the server's.
    has_copy : bool
        It turns true when the gateway says that it has refused a copy of this node.
    """

    def __init__(self, invitation: Invitation, key: ec.EllipticCurvePrivateKey, place: str) -> None:
        self.node_id = 0
        self.clock_lead = 0.0
        self.has_copy = False
        self._key = key
        self._place = place
        self._token = secrets.token_urlsafe(_TOKEN_BYTES)

        self._proxy = proxy_for(invitation.host, invitation.port)
        self._http = httpx.Client(
            base_url=f"https://{invitation.address}{wire.PREFIX}",
            verify=adapter.trust_in(invitation.authority),
            proxy=self._proxy,
            trust_env=False,
            limits=httpx.Limits(keepalive_expiry=_KEEP_ALIVE_SECONDS),
        )
        self._http.headers = httpx.Headers({wire.TOKEN_HEADER: self._token})

        self._hold_seconds = float(wire.LONGEST_HOLD_SECONDS)
        self._piece_bytes = _FIRST_PIECE_BYTES
        self._arriving: dict[tuple[str, str], wire.Arrival] = {}
        """The download that is under way, by its call and its id."""
        self._may_have_sent = True
        """Whether the gateway may have a part of the next reply already."""

    def sign_on(self) -> float:
        """Go online, and return by how much the clock is surely wrong, in seconds.

        Raises
        ------
        Duplicate
            If another process with this key is connected.
        """
        began = time.monotonic()
        headers, challenge = self._ask(wire.CHALLENGE, {})
        uncertainty = time.monotonic() - began
        self._read_clock(headers)

        text = wire.sign_on_text(challenge.hex(), self._token)
        proof = {
            "key": adapter.key_text(self._key.public_key()),
            "signature": wire.signature_of(text, self._key).hex(),
            "challenge": challenge.hex(),
            "place": self._place,
        }
        _, node_id = self._ask(wire.SIGN_ON, proof)
        self.node_id = int.from_bytes(node_id)
        return math.copysign(max(0, abs(self.clock_lead) - uncertainty), self.clock_lead)

    def sign_off(self) -> None:
        """Go offline, and hang up."""
        with contextlib.closing(self._http):
            if self.node_id:
                self._ask(wire.SIGN_OFF, {}, patience=_SIGN_OFF_SECONDS)

    def beat(self) -> None:
        """Show that the node lives while it is too busy to poll. The gateway holds the call."""
        self._ask_and_wait(wire.BEAT, {})

    def poll(self, runs: Collection[int], dropped: Envelope | None) -> News:
        """Wait for a request, or for one of `runs` to end.

        The gateway hands out a request again and again, until it has the reply or hears that the
        node has `dropped` it.
        """
        query = {"runs": " ".join(map(str, runs)), "dropped": _short_id(dropped) if dropped else ""}
        headers, head = self._ask_and_wait(wire.POLL, query)
        if not head:
            ended = headers.get(wire.ENDED_HEADER, "").split()
            return News(None, [run for run in runs if str(run) in ended])
        self._read_clock(headers)
        return News(Envelope.from_head(head))

    def app_of(self, run_id: int) -> tuple[bytes, Config, bool]:
        """Return a run's bundle, the overrides of its run config, and whether it is an agent."""
        run, bundle = self._download(wire.APP, str(run_id))
        overrides, is_agent = adapter.read_run(run)
        return bundle, overrides, is_agent

    def objects_of(self, request: Envelope) -> Objects:
        """Download a request's objects."""
        return adapter.by_hash(self._download(wire.REQUEST, _short_id(request)))

    def push(self, reply: Envelope) -> None:
        """Send as much of a reply as the gateway lacks. It then is with the SuperLink."""
        stream = b"".join(map(wire.framed, reply.objects.values()))
        names: dict[str, str | int] = {
            "id": _short_id(reply),
            "to": wire.short(reply.message.metadata.reply_to_message_id),
            "size": len(stream),
        }

        def send(start: int, end: int) -> int:
            headers, _ = self._ask(wire.REPLY, names | {"start": start}, stream[start:end])
            return _count_in(headers, wire.RECEIVED_HEADER)

        received = send(0, 0) if self._may_have_sent else 0
        self._may_have_sent = True
        while received < len(stream):
            began = time.monotonic()
            before = received
            try:
                received = send(before, before + self._piece_bytes)
            except Unreachable:
                self._piece_bytes = max(_SMALLEST_PIECE_BYTES, self._piece_bytes // 2)
                raise
            if received <= before:
                raise Unreachable("it takes no more of the reply")
            self._fit_piece(received - before, time.monotonic() - began)
        self._may_have_sent = False

    def _fit_piece(self, sent: int, seconds: float) -> None:
        """Fit the size of a piece to the line's speed, as the last one has shown it."""
        if seconds > _PIECE_SECONDS:
            self._piece_bytes = max(_SMALLEST_PIECE_BYTES, int(sent * _PIECE_SECONDS / seconds))
        elif sent >= self._piece_bytes and 2 * seconds < _PIECE_SECONDS:
            self._piece_bytes = min(_LARGEST_PIECE_BYTES, 2 * self._piece_bytes)

    def _download(self, name: str, subject: str) -> list[bytes]:
        """Return the parts of an app or a request. What has come is kept if the line breaks."""
        arrival = self._arriving.get((name, subject), wire.Arrival())
        self._arriving = {}
        try:
            self._receive(name, subject, arrival)
        except (Unreachable, UnknownNode):
            self._arriving = {(name, subject): arrival}
            raise
        return arrival.parts

    def _receive(self, name: str, subject: str, arrival: wire.Arrival) -> None:
        while True:
            before = arrival.size
            position = {"part": len(arrival.parts), "start": len(arrival.unfinished)}
            with self._call(name, {"id": subject, **position}) as answer:
                parts = _count_in(answer.headers, wire.PARTS_HEADER)
                for data in self._body_of(answer):
                    try:
                        arrival.add(data)
                    except ValueError as error:
                        raise Rejected(str(error)) from None
            if len(arrival.parts) >= parts:
                return
            if arrival.size == before:
                raise Unreachable("it sends no more of the message")

    def _ask_and_wait(self, name: str, query: Query) -> tuple[httpx.Headers, bytes]:
        """Make a call that the gateway holds, for less long if something cuts quiet connections."""
        began = time.monotonic()
        try:
            answer = self._ask(name, {"hold": round(self._hold_seconds), **query})
        except Unreachable:
            waited = time.monotonic() - began
            if waited > _SHORTEST_HOLD_SECONDS:
                shorter = min(waited, self._hold_seconds) / 2
                self._hold_seconds = max(_SHORTEST_HOLD_SECONDS, shorter)
            raise
        self._hold_seconds = min(wire.LONGEST_HOLD_SECONDS, _HOLD_GROWTH * self._hold_seconds)
        return answer

    def _ask(
        self, name: str, query: Query, body: bytes = b"", patience: float = _SILENCE_SECONDS
    ) -> tuple[httpx.Headers, bytes]:
        """Make a call whose answer is small, and return that."""
        with self._call(name, query, body, patience) as answer:
            return answer.headers, self._small_body_of(answer)

    @contextlib.contextmanager
    def _call(
        self, name: str, query: Query, body: bytes = b"", patience: float = _SILENCE_SECONDS
    ) -> Iterator[httpx.Response]:
        """Yield a successful answer whose body is unread. Values that are empty are left out."""
        given = {key: value for key, value in query.items() if value}
        request = self._http.build_request(
            "POST", name, params=given, content=body, timeout=patience
        )
        try:
            answer = self._http.send(request, stream=True)
        except Exception as error:  # A SOCKS proxy's failures are not among httpx's own.
            raise Unreachable(self._cause_of(error)) from None
        try:
            if not answer.is_success:
                raise _failure(answer.status_code, self._small_body_of(answer))
            self.has_copy |= wire.COPY_HEADER in answer.headers
            yield answer
        finally:
            let_go(answer)

    def _body_of(self, answer: httpx.Response) -> Iterator[bytes]:
        """Yield the bytes as they come. Nothing is decompressed, whatever the headers say."""
        try:
            yield from answer.iter_raw()
        except httpx.HTTPError as error:
            raise Unreachable(self._cause_of(error)) from None

    def _small_body_of(self, answer: httpx.Response) -> bytes:
        body = b""
        for data in self._body_of(answer):
            body += data
            if len(body) > _MAX_ANSWER_BYTES:
                raise Unreachable(f"its answer has over {_MAX_ANSWER_BYTES:,} bytes")
        return body

    def _read_clock(self, headers: httpx.Headers) -> None:
        milliseconds = _count_in(headers, wire.TIME_HEADER)
        self.clock_lead = time.time() - milliseconds / 1000

    def _cause_of(self, error: Exception) -> str:
        """Return why a call has failed, with the cure where the error's own text hides it."""
        cause = str(error) or type(error).__name__
        if "certificate is not yet valid" in cause or "certificate has expired" in cause:
            today = time.strftime("%Y-%m-%d")
            cause += f". This machine's clock says {today}. If that is wrong, set it"
        elif "CERTIFICATE_VERIFY_FAILED" in cause:
            cause += (
                ". Another server answers there, or a proxy inspects TLS and must exempt this "
                "address"
            )
        if self._proxy:  # Its address has no password in it.
            return f"{cause} (through the proxy {self._proxy.url}, which NO_PROXY can turn off)"
        return cause


def _failure(status: int, body: bytes) -> Exception:
    if status == HTTPStatus.CONFLICT:
        return Duplicate()
    if status == HTTPStatus.FORBIDDEN:
        return Unreachable(f"it speaks another protocol. {SAME_VERSION.rstrip('.')}")
    return adapter.failure(status, body.decode(errors="replace"))


def _count_in(headers: httpx.Headers, name: str) -> int:
    text = headers.get(name, "")
    if not (text.isdecimal() and len(text) <= _LONGEST_COUNT_DIGITS):
        raise Unreachable(f"its answer lacks the header {name!r}")
    return int(text)


def _short_id(envelope: Envelope) -> str:
    return wire.short(envelope.message.metadata.message_id)
