"""What the server and one member of a secure sum see together."""

import secrets
from collections.abc import Callable
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, RecordDict

from experiments.benchmarks.measuring import train_message
from flwr_mvu import Budget, GaussianMechanism, MVUMod, example_gradients_reply
from flwr_mvu.flower import records
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.node.membership import Membership
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.steps import payload as payload_format
from flwr_mvu.mechanisms.steps.segments import unpack_words
from flwr_mvu.mechanisms.summed import SecureSum
from flwr_mvu.protocol.messages import Request

_BITS, _WORD = 16, np.dtype("<u2")


def mechanism(budget: Budget) -> Mechanism:
    """Return a plain Gaussian with the sum's claim. The attack reads the view in its format."""
    return GaussianMechanism.for_budget(budget, adjacency="add-remove", batch_size=1)


def view(
    claimed: Mechanism, members: int, model: ArrayRecord, canary: np.ndarray
) -> Callable[[int], bytes]:
    """Return a function from a sign, which picks the first member's data, to the best estimate.

    The honest members run the real mod. The colluder adds its masks and no noise.
    """
    size, arrays = len(canary), records.view_arrays(model)
    config = {"mvu-epsilon": claimed.epsilon(dimension=size), "mvu-accountant": "tight"}
    config |= {"mvu-secure-sum": True, "mvu-rounds": 1, "mvu-examples": 1}
    plan = terms_from(run_settings(config)).for_model(size)
    colluder = Membership(X25519PrivateKey.generate(), None)

    def send(where: Context, told: dict[str, Any], rows: list[np.ndarray]) -> Any:
        def handler(message: Message, _: Context) -> Message:
            return example_gradients_reply(message, lambda _, x: dict.fromkeys(arrays, -x), rows)

        message = train_message(model)
        message.content["config"] = ConfigRecord(told)
        return MVUMod()(message, where, handler).content["mvu"]

    def ask(sign: int) -> bytes:
        nodes = [Context(1, 1, {}, RecordDict(), dict(config)) for _ in range(members - 1)]  # type: ignore[arg-type]
        keys: Any = [send(where, Request(hello=1).to_config(), [])["key"] for where in nodes]
        listed = b"".join([*keys, colluder.public])
        told = Request(public_seed=secrets.randbits(63), members=listed, word_bits=_BITS)
        data = [[canary[None]] * (sign > 0 and where is nodes[0]) for where in nodes]
        bodies = [
            send(where, told.to_config(), rows)["payloads"][0]
            for where, rows in zip(nodes, data, strict=True)
        ]
        start = payload_format.HEADER_BYTES
        words = [unpack_words(body[start:], size, _BITS, _WORD) for body in bodies]
        joined = colluder.join(plan, told, size, arrays)[0].secure_sum
        return _written(claimed, _estimate(joined, words, told.public_seed))

    return ask


def _estimate(joined: SecureSum, words: list[np.ndarray], seed: int) -> np.ndarray:
    """Unmask the honest sum. If the first member's own words are small, they say more."""
    assert joined.mask
    joined.mask(total := np.array(words).sum(axis=0).astype(_WORD))
    is_bare = abs(words[0].view(np.int16).astype(int)).max() < 2 ** (_BITS - 4)
    return joined.values_of(words[0] if is_bare else total, seed)


def _written(claimed: Mechanism, estimate: np.ndarray) -> bytes:
    header = payload_format.Header(claimed.fingerprint, len(estimate), 0, 0)
    return payload_format.write(header, [estimate.astype("<f4").tobytes()])
