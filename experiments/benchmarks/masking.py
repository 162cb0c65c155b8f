"""Encoding and masking beside Flower's SecAgg+, and the server's memory in a secure sum."""

import tracemalloc
from collections.abc import Iterator

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.common.secure_aggregation import ndarrays_arithmetic as arithmetic
from flwr.common.secure_aggregation.quantization import quantize
from flwr.common.secure_aggregation.secaggplus_utils import pseudo_rand_gen

from experiments.benchmarks.measuring import milliseconds, row
from experiments.support.results import Row
from flwr_mvu import Budget
from flwr_mvu.mechanisms.masking.keys import public_bytes
from flwr_mvu.mechanisms.masking.masks import PairwiseMasks
from flwr_mvu.mechanisms.summed import SecureSum

_TARGETS = {10: 1.5, 100: 5}
_MODULUS = 2**32


def _mechanism(members: int, dimension: int) -> tuple[SecureSum, int]:
    budget, size = Budget(1, accountant="tight"), 60_000 // members
    made = SecureSum.for_budget(budget, 60, adjacency="add-remove", batch_size=size).against(1)
    return made, made.bits_for(dimension, members, 0)


def encoding(dimension: int, members: int) -> Iterator[Row]:
    """Ours includes the noise and the key agreements. Flower's has neither, and masks for all."""
    vector = np.random.default_rng(0).standard_normal(dimension)
    (mechanism, bits), keys = (
        _mechanism(members, dimension),
        [X25519PrivateKey.generate() for _ in range(members)],
    )
    listed = sorted(map(public_bytes, keys))

    def ours() -> bytes:
        return mechanism.among(members, bits, PairwiseMasks(keys[0], listed, b"").add_to).encode(
            vector, 1
        )

    def flowers() -> object:
        words = quantize([vector.astype(np.float32)], 8.0, 2**22)
        for seed in listed:  # One mask of its own, and one for each other member.
            words = arithmetic.parameters_addition(
                words, pseudo_rand_gen(seed, _MODULUS, [vector.shape])
            )
        return arithmetic.parameters_mod(words, _MODULUS)

    times = milliseconds(ours, flowers, repeats=5)
    yield row(f"secure sum, {members} members (SecAgg+)", dimension, "ms", times, _TARGETS[members])


def server_memory(dimension: int) -> Iterator[Row]:
    def peak(members: int) -> float:
        mechanism = _mechanism(members, dimension)[0].among(members, 16, lambda words: None)
        payload = mechanism.encode(np.zeros(dimension))
        tracemalloc.start()
        mechanism.mean((payload for _ in range(members)), dimension=dimension)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        return megabytes

    yield row("server memory, secure sum of 1,000 (10)", dimension, "MB", [peak(1000), peak(10)], 1)
