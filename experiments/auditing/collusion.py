"""What the server and one member of a secure sum see together."""

import secrets
from collections.abc import Callable
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.app import ArrayRecord, ConfigRecord, Context, Message

from experiments.benchmarks.measuring import train_message
from experiments.training.whole_app import new_context
from flwr_mvu import Budget, GaussianMechanism, MVUMod, example_gradients_reply
from flwr_mvu.flower import records
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.node.membership import Membership
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.secure_sum import SecureSum
from flwr_mvu.mechanisms.steps import payload as payload_format
from flwr_mvu.mechanisms.steps.segments import unpack_words
from flwr_mvu.protocol.messages import Request

_WORD_BITS = 16
_WORD = np.dtype("<u2")
_LARGEST_BARE_WORD = 2 ** (_WORD_BITS - 4)


def claimed_mechanism(budget: Budget) -> Mechanism:
    """Return a plain Gaussian with the sum's claim. The attack reads the view in its format."""
    return GaussianMechanism.for_budget(budget, adjacency="add-remove", batch_size=1)


def view(
    claimed: Mechanism, members: int, model: ArrayRecord, canary: np.ndarray
) -> Callable[[int], bytes]:
    """Return a function from a sign to the best estimate. If positive, one member has the canary.

    The honest members run the real mod. The colluder adds its masks and no noise.
    """
    dimension = len(canary)
    arrays = records.view_arrays(model)
    config = {
        "mvu-epsilon": claimed.epsilon(dimension=dimension),
        "mvu-accountant": "tight",
        "mvu-secure-sum": True,
        "mvu-rounds": 1,
        "mvu-examples": 1,
    }
    plan = terms_from(run_settings(config)).for_model(dimension)
    colluder = Membership(X25519PrivateKey.generate(), None)

    def gradient(_: object, row: np.ndarray) -> dict[str, np.ndarray]:
        return dict.fromkeys(arrays, -row)

    def send(node: Context, request: Request, rows: list[np.ndarray]) -> Any:
        def handler(message: Message, _: Context) -> Message:
            return example_gradients_reply(message, gradient, rows)

        message = train_message(model)
        message.content["config"] = ConfigRecord(request.to_config())
        return MVUMod()(message, node, handler).content["mvu"]

    def ask(sign: int) -> bytes:
        honest_nodes = [new_context(config) for _ in range(members - 1)]
        keys = [send(node, Request(hello=1), rows=[])["key"] for node in honest_nodes]
        request = Request(
            public_seed=secrets.randbits(63),
            members=b"".join([*keys, colluder.public]),
            word_bits=_WORD_BITS,
        )
        words = []
        for index, node in enumerate(honest_nodes):
            has_canary = sign > 0 and index == 0
            [payload] = send(node, request, rows=[canary[None]] if has_canary else [])["payloads"]
            body = payload[payload_format.HEADER_BYTES :]
            words.append(unpack_words(body, dimension, _WORD_BITS, _WORD))
        joined_plan = colluder.join(plan, request, dimension, arrays)[0]
        estimate = _estimate(joined_plan.secure_sum, words, request.public_seed)
        return _as_payload(claimed, estimate)

    return ask


def _estimate(colluders_sum: SecureSum, words: list[np.ndarray], seed: int) -> np.ndarray:
    """Unmask the honest sum. If the first member's own words are small, they say more."""
    assert colluders_sum.mask
    total = np.array(words).sum(axis=0).astype(_WORD)
    colluders_sum.mask(total)  # The colluder's masks cancel those that are left.
    first_is_bare = abs(words[0].view(np.int16).astype(int)).max() < _LARGEST_BARE_WORD
    return colluders_sum.values_of(words[0] if first_is_bare else total, seed)


def _as_payload(claimed: Mechanism, estimate: np.ndarray) -> bytes:
    header = payload_format.Header(claimed.fingerprint, len(estimate), public_seed=0, sample_seed=0)
    return payload_format.write(header, [estimate.astype("<f4").tobytes()])
