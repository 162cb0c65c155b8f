"""Masked letters: their sum, its noise and its checks."""

import math

import mpmath
import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from dp_accounting.gaussian_mechanism import get_sigma_gaussian
from scipy.stats import chisquare

from flwr_mvu import Budget
from flwr_mvu.mechanisms.masking.keys import public_bytes
from flwr_mvu.mechanisms.masking.masks import PairwiseMasks
from flwr_mvu.mechanisms.secure_sum import WIDE_BITS, SecureSum, SumError
from flwr_mvu.mechanisms.steps import payload as payload_format
from flwr_mvu.mechanisms.steps.segments import pack_words, unpack_words
from tests.mechanisms.test_discrete import law

BUDGET = Budget(1, accountant="tight")


def secure_sum(reports=1, colluders=1, batch_size=6000):
    made = SecureSum.for_budget(BUDGET, reports, adjacency="add-remove", batch_size=batch_size)
    return made.against(colluders)


def masked(mechanism, vectors, bits, contexts=None):
    keys = [X25519PrivateKey.generate() for _ in vectors]
    members = sorted(map(public_bytes, keys))
    return [
        mechanism.among(len(keys), bits, PairwiseMasks(key, members, context).add_to).encode(
            vector, 5
        )
        for key, vector, context in zip(keys, vectors, contexts or [b""] * len(keys), strict=True)
    ]


def total(mechanism, payloads, bits, dimension, members=None):
    round_ = mechanism.among(members or len(payloads), bits)
    return round_.mean(payloads, dimension=dimension) * len(payloads)


@pytest.mark.parametrize("bits", [8, 10, 16, 21, 32, WIDE_BITS])
@pytest.mark.parametrize("dimension", [1, 5001, 140_001])
def test_the_masks_cancel(bits, dimension):
    mechanism, vectors = secure_sum(), np.random.default_rng(0).normal(0, 2, (3, dimension))
    found = total(mechanism, masked(mechanism, vectors, bits), bits, dimension)
    assert abs(found - vectors.sum(axis=0)).max() < 7.5 * 3.74 * 1.6**0.5  # Wrong once in 1e7.


@pytest.mark.parametrize(("members", "colluders"), [(3, 1), (10, 1), (10, 4), (100, 1), (300, 1)])
def test_the_variance_is_that_of_a_curator_times_n_over_n_less_t(members, colluders):
    """The sample's variance has a relative deviation of 0.007."""
    mechanism, dimension = secure_sum(60, colluders, 60_000 // members), 40_000
    bits = mechanism.bits_for(dimension, members, 0)
    least = get_sigma_gaussian(1, 1e-5) ** 2 * 60 * members / (members - colluders)
    round_ = mechanism.among(members, bits, lambda words: None)
    ratio = round_.expected_error(dimension=dimension) / dimension * members / least
    assert 1 < ratio <= 1.05
    assert bits <= (8 if members <= 10 else 12)
    payloads = [round_.encode(np.zeros(dimension)) for _ in range(members)]
    assert total(mechanism, payloads, bits, dimension).var() / least == pytest.approx(
        ratio, abs=0.05
    )


@pytest.mark.parametrize("members", [3, 10, 30])
def test_the_exact_delta_of_the_honest_sum_and_of_one_letter(members):
    round_ = secure_sum().among(members, 8)
    shift, width, letters = 1 / round_._step, round_._width, range(-400, 400)
    others = np.array([1.0])
    for centre in np.linspace(0, 1, members - 2):
        others = np.convolve(others, np.array(law(centre, width, range(-70, 70)), float))
    pair = [np.array(law(centre, width, letters), float) for centre in (0.3 + shift, 0.3)]
    p, q = (np.convolve(each, others) for each in pair)
    assert 0.5e-5 < np.maximum(p - math.e * q, 0).sum() <= 1e-5
    local = round_.cost(1).against(math.inf).epsilon(1e-5, "tight")
    assert 1.2 < local < 30
    assert np.maximum(pair[0] - float(mpmath.exp(local)) * pair[1], 0).sum() <= 1e-5


def test_fewer_than_all_payloads_are_uniform():
    """The false-alarm rate is 1e-9."""
    payloads = masked(secure_sum(), np.zeros((3, 50_000)), 8)
    words = [np.frombuffer(each[32:-8], np.uint8) for each in payloads]
    for part in (words[0], words[0] + words[1], words[0] - words[2]):
        assert chisquare(np.bincount(part, minlength=256)).pvalue > 3e-10
    assert chisquare(np.bincount(sum(words), minlength=256)).pvalue < 1e-99


def test_no_letter_leaves_without_a_mask():
    with pytest.raises(ValueError, match="without its mask"):
        secure_sum().among(3).encode(np.zeros(3))


@pytest.mark.parametrize("size", [60, 1e4, 1e7])
@pytest.mark.parametrize("shape", ["dense", "one-hot"])
def test_a_sum_that_wraps_is_caught(size, shape):
    """A one-hot vector rotates to equal coordinates, so nothing in the words shows its wrap."""
    vectors = np.zeros((3, 4096))
    vectors[0] = size if shape == "dense" else np.eye(1, 4096) * size * 64
    with pytest.raises(SumError, match="too large"):
        total(secure_sum(), masked(secure_sum(), vectors, 8), 8, 4096)


def test_a_damaged_a_foreign_or_a_missing_payload_gives_no_sum():
    mechanism, vectors = secure_sum(), np.zeros((3, 5000))
    with pytest.raises(SumError):
        total(mechanism, masked(mechanism, vectors, 8, [b"a", b"a", b"b"]), 8, 5000)
    first, *others = masked(mechanism, vectors, 8)
    with pytest.raises(ValueError, match="Only 2 of its 3"):
        total(mechanism, others, 8, 5000, members=3)
    header, body = payload_format.read(
        first, fingerprint=mechanism.fingerprint, dimension=5000, size=len(first)
    )
    damaged = payload_format.write(header, [bytes([body[0] ^ 1]), bytes(body[1:])])
    with pytest.raises(SumError):
        total(mechanism, [damaged, *others], 8, 5000)


@pytest.mark.parametrize("bits", [4, 8, 11, 16, 25, 64])
def test_words_survive_packing(bits):
    word = np.min_scalar_type(2**bits - 1)
    words = np.random.default_rng(0).integers(0, 2**bits, 77, word)
    packed = pack_words(words, bits)
    assert len(packed) == -(-77 * bits // 8)
    assert (unpack_words(memoryview(packed), 77, bits, word) == words).all()


def test_a_copy_against_other_colluders_has_its_own_fingerprint():
    first = secure_sum(colluders=1)
    earlier = first.fingerprint
    assert earlier != first.against(2).fingerprint == secure_sum(colluders=2).fingerprint
