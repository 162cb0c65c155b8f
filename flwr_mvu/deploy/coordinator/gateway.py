"""The federation's public port. It serves the nodes of its sites, and nobody else.

A SuperLink also takes runs on its own port, from anyone, so that port stays on loopback. The
gateway knows a caller by the headers alone, and reads no byte of a stranger's body.
"""

import hmac
import secrets
import time
from collections.abc import Callable, Mapping
from http import HTTPStatus

from flwr_mvu.deploy import adapter, wire
from flwr_mvu.deploy.adapter import Rejected, UnknownNode, Unreachable
from flwr_mvu.deploy.coordinator.calls import AsgiMessage, Call, HungUp, Receive, Refused, Send
from flwr_mvu.deploy.coordinator.deputy import Deputy, Holder
from flwr_mvu.deploy.coordinator.own_nodes import OwnNodeCall, clock_header
from flwr_mvu.deploy.coordinator.supernodes import SuperNode

_CHALLENGE_SECONDS = 300
_CHALLENGE_BYTES = 16
_NODE_ID_BYTES = 8


class Gateway:
    """An ASGI app that hands each call of a site to that site's deputy.

    Parameters
    ----------
    on_site : callable
        It gets the address of each connection on which a site has shown its key.

    Attributes
    ----------
    deputies : dict or None
        Each site's deputy, by the `key_text` of its card. It is None while there is no SuperLink.
        Another thread may replace it, but must not change it.
    """

    def __init__(self, on_site: Callable[[object], None]) -> None:
        self.deputies: Mapping[str, Deputy] | None = None
        self._on_site = on_site
        self._supernodes: dict[Deputy, SuperNode] = {}
        self._secret = secrets.token_bytes()

    async def __call__(self, scope: AsgiMessage, receive: Receive, send: Send) -> None:
        call = Call(scope, receive, send)
        try:
            await self._serve(call)
        except HungUp:
            return
        except Refused as error:
            await _refuse(call, error.status, error)
        except UnknownNode as error:
            await _refuse(call, HTTPStatus.UNAUTHORIZED, error)
        except Rejected as error:
            await _refuse(call, HTTPStatus.GONE, error)
        except Unreachable as error:
            await _refuse(call, HTTPStatus.SERVICE_UNAVAILABLE, error)
        except ValueError as error:
            await _refuse(call, HTTPStatus.BAD_REQUEST, error)

    async def _serve(self, call: Call) -> None:
        is_own = call.path.startswith(wire.PREFIX)
        if call.method != "POST" or not (is_own or call.path in adapter.SUPERNODE_PATHS):
            raise Refused(HTTPStatus.FORBIDDEN, "This port serves nodes alone.")
        deputies = self.deputies
        if deputies is None:
            raise Unreachable("its SuperLink is starting")

        if not is_own:
            await self._serve_supernode(call, deputies)
        elif call.path == wire.PREFIX + wire.CHALLENGE:
            call.require_size(0)
            await call.answer(self._challenge(age=0), clock_header())
        elif call.path == wire.PREFIX + wire.SIGN_ON:
            await self._sign_on(call, deputies)
        else:
            deputy = _deputy_held_by(call.headers.get(wire.TOKEN_HEADER, ""), deputies)
            self._on_site(call.caller)
            await OwnNodeCall(call, deputy).serve()

    async def _sign_on(self, call: Call, deputies: Mapping[str, Deputy]) -> None:
        """Admit a process that has signed its token and a recent challenge. No clock has a say."""
        call.require_size(0)
        deputy = _deputy_with(call.text("key"), deputies)
        token = call.headers.get(wire.TOKEN_HEADER, "")
        challenge = call.text("challenge")
        signature = bytes.fromhex(call.text("signature"))
        if not (
            token and wire.is_signed(wire.sign_on_text(challenge, token), signature, deputy.key)
        ):
            raise UnknownNode("the signature is wrong")
        if challenge not in (self._challenge(age=0).hex(), self._challenge(age=1).hex()):
            raise Unreachable("the challenge is too old")

        self._on_site(call.caller)
        await deputy.admit(Holder(token, call.text("place")))
        await call.answer(deputy.fleet.node_id.to_bytes(_NODE_ID_BYTES))

    def _challenge(self, age: int) -> bytes:
        """Return the challenge of this period or an earlier one. None has to be remembered."""
        period = int(time.monotonic() // _CHALLENGE_SECONDS) - age
        return hmac.digest(self._secret, str(period).encode(), "sha256")[:_CHALLENGE_BYTES]

    async def _serve_supernode(self, call: Call, deputies: Mapping[str, Deputy]) -> None:
        deputy = _deputy_with(call.headers.get(adapter.KEY_HEADER, ""), deputies)
        if deputy not in self._supernodes:
            self._supernodes = {
                each: self._supernodes.get(each) or SuperNode(each) for each in deputies.values()
            }
        supernode = self._supernodes[deputy]
        supernode.authenticate(call)
        self._on_site(call.caller)
        await supernode.serve(call)


def _deputy_with(key: str, deputies: Mapping[str, Deputy]) -> Deputy:
    if key not in deputies:
        raise UnknownNode("no site has this key")
    return deputies[key]


def _deputy_held_by(token: str, deputies: Mapping[str, Deputy]) -> Deputy:
    for deputy in deputies.values():
        held = deputy.holder.token if deputy.holder else ""
        if held and hmac.compare_digest(held.encode(), token.encode()):
            return deputy
    raise UnknownNode("this process has not signed on")


async def _refuse(call: Call, status: HTTPStatus, cause: Exception) -> None:
    """Answer with an error, and hang up, so that the rest of the body is never read."""
    is_supernode = call.path in adapter.SUPERNODE_PATHS
    text = adapter.error_for_a_supernode(str(cause)) if is_supernode else str(cause)
    await call.answer(text.encode(), {"connection": "close"}, status)
