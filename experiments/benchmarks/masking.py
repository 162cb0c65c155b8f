"""Encoding and masking beside Flower's SecAgg+, and the server's memory in a secure sum."""

from collections.abc import Iterator
from itertools import repeat

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from flwr.common.secure_aggregation import ndarrays_arithmetic as arithmetic
from flwr.common.secure_aggregation.quantization import quantize
from flwr.common.secure_aggregation.secaggplus_utils import pseudo_rand_gen

from experiments.benchmarks.measuring import allocated_megabytes, comparison, milliseconds
from experiments.support.results import Row
from flwr_mvu import Budget
from flwr_mvu.mechanisms.masking.keys import public_bytes
from flwr_mvu.mechanisms.masking.masks import PairwiseMasks
from flwr_mvu.mechanisms.secure_sum import SecureSum

_TARGET_BY_MEMBERS = {10: 1.5, 100: 5}
_EXAMPLES = 60_000
_ROUNDS = 60
_FLOWERS_MODULUS = 2**32


def encoding(dimension: int, members: int) -> Iterator[Row]:
    """Time one member's reply. Ours includes the noise and the key agreements, and Flower's not."""
    vector = np.random.default_rng(0).standard_normal(dimension)
    secure_sum = _secure_sum(members)
    word_bits = secure_sum.bits_for(dimension, members, 0)
    keys = [X25519PrivateKey.generate() for _ in range(members)]
    public_keys = sorted(map(public_bytes, keys))

    def ours() -> bytes:
        masks = PairwiseMasks(keys[0], public_keys, b"")
        return secure_sum.among(members, word_bits, masks.add_to).encode(vector, 1)

    def flowers() -> object:
        words = quantize([vector.astype(np.float32)], clipping_range=8.0, target_range=2**22)
        for seed in public_keys:  # One mask of its own, and one for each other member.
            mask = pseudo_rand_gen(seed, _FLOWERS_MODULUS, [vector.shape])
            words = arithmetic.parameters_addition(words, mask)
        return arithmetic.parameters_mod(words, _FLOWERS_MODULUS)

    times = milliseconds(ours, flowers, repeats=5)
    work = f"secure sum, {members} members (SecAgg+)"
    yield comparison(work, dimension, "ms", *times, target=_TARGET_BY_MEMBERS[members])


def server_memory(dimension: int) -> Iterator[Row]:
    """Compare the peak of a sum of 1,000 members with that of 10."""

    def peak(members: int) -> float:
        mechanism = _secure_sum(members).among(members, 16, lambda words: None)
        payloads = repeat(mechanism.encode(np.zeros(dimension)), members)
        return allocated_megabytes(lambda: mechanism.mean(payloads, dimension=dimension))

    work = "server memory, secure sum of 1,000 (10)"
    yield comparison(work, dimension, "MB", peak(1000), peak(10), target=1)


def _secure_sum(members: int) -> SecureSum:
    budget = Budget(1, accountant="tight")
    secure_sum = SecureSum.for_budget(
        budget, _ROUNDS, adjacency="add-remove", batch_size=_EXAMPLES // members
    )
    return secure_sum.against(colluders=1)
