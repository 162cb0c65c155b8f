"""What every vector mechanism promises."""

import math
import os
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from flwr_mvu import (
    Budget,
    GaussianMechanism,
    MVUMechanism,
    SignMechanism,
    design_table,
    randomized_response_table,
)
from tests.exact import FALSE_ALARM, assert_frequencies, hoeffding

CLIP = 2.0
MECHANISMS = {
    "plain": (MVUMechanism(design_table(4.0), CLIP), 1),
    "table": (MVUMechanism(randomized_response_table(5.0, bits=3), CLIP), 3),
    "budget": (MVUMechanism.for_budget(Budget(30), clip_norm=CLIP), 1),
    "gaussian": (GaussianMechanism(0.5, CLIP), 32),
    "sign": (SignMechanism(0.5, CLIP), 1),
}
every_mechanism = pytest.mark.parametrize(
    "mechanism", [mechanism for mechanism, _ in MECHANISMS.values()], ids=list(MECHANISMS)
)


@pytest.mark.filterwarnings("ignore:.*cannot carry more")
@pytest.mark.parametrize("name", MECHANISMS)
@pytest.mark.parametrize("dimension", [1, 7, 8, 1001, 200_003])
def test_payload_is_the_packed_bits_and_a_header(name, dimension):
    mechanism, bits = MECHANISMS[name]
    payload = mechanism.encode(np.ones(dimension))
    assert len(payload) == math.ceil(bits * dimension / 8) + 32
    assert len(payload) == mechanism.payload_bytes(dimension=dimension)
    assert mechanism.decode(payload, dimension=dimension).shape == (dimension,)


@pytest.mark.parametrize("name", ["plain", "table"])
@pytest.mark.parametrize(
    ("vector", "clipped"),
    [
        ([0.3, -1.1, 0], [0.3, -1.1, 0]),
        ([30, 0, -40], [1.2, 0, -1.6]),
        (np.array([3e4, 0, -4e4], np.float16), [1.2, 0, -1.6]),
        (np.array([3e37, 0, -4e37], np.float32), [1.2, 0, -1.6]),
        ([3e307, 0, -4e307], [1.2, 0, -1.6]),
        ([np.nan, 1e6, 2e6], [0, 0, 0]),
        ([np.inf, 1, 2], [0, 0, 0]),
    ],
)
def test_mean_is_unbiased_for_the_clipped_vector(name, vector, clipped):
    mechanism, samples = MECHANISMS[name][0], 4000
    mean = mechanism.mean((mechanism.encode(vector) for _ in range(samples)), dimension=3)
    assert mean == pytest.approx(clipped, abs=hoeffding(3.05 * CLIP, samples, checks=3))


@pytest.mark.parametrize("options", [{}, {"bits": 4}, {"max_bytes": 512}])
@pytest.mark.parametrize("dimension", [5000, 70_001, 600_000])
def test_mean_over_mixed_seeds_keeps_the_direction_and_length(options, dimension):
    x = np.random.default_rng(0).normal(size=dimension).astype(np.float32)
    x /= np.linalg.norm(x)
    mechanism = MVUMechanism.for_budget(Budget(200), adjacency="zero-out", **options)
    mean = mechanism.mean((mechanism.encode(x, i // 50) for i in range(150)), dimension=dimension)
    # The noise along x has a deviation below 0.007.
    assert mean @ x == pytest.approx(1, abs=0.06)


def test_gaussian_noise_is_normal():
    noise = GaussianMechanism(0.5, CLIP).decode(
        GaussianMechanism(0.5, CLIP).encode(np.zeros(200_000)), dimension=200_000
    )
    assert stats.kstest(noise, "norm").pvalue > FALSE_ALARM


def test_signs_follow_the_normal_cdf():
    mechanism, count = SignMechanism(0.001), 10**6
    signs = mechanism.decode(mechanism.encode(np.ones(count)), dimension=count)
    assert_frequencies((signs > 0).sum(), count, stats.norm.cdf(1))
    assert np.abs(signs) == pytest.approx(0.001 * math.sqrt(math.pi / 2))


@every_mechanism
def test_expected_error_is_the_measured_one(mechanism):
    noise = mechanism.decode(mechanism.encode(np.zeros(10**6)), dimension=10**6)
    assert noise @ noise == pytest.approx(mechanism.expected_error(dimension=10**6), rel=0.03)


@every_mechanism
def test_mean_equals_the_mean_of_decodes(mechanism):
    payloads = [mechanism.encode(np.ones(500), i // 290) for i in range(300)]
    decoded = [mechanism.decode(payload, dimension=500) for payload in payloads]
    assert mechanism.mean(iter(payloads), dimension=500) == pytest.approx(np.mean(decoded, axis=0))


def test_server_memory_does_not_grow_with_clients():
    mechanism = MECHANISMS["budget"][0]
    payload = mechanism.encode(np.ones(10_000))

    def peak(clients):
        tracemalloc.start()
        mechanism.mean((bytearray(payload) for _ in range(clients)), dimension=10_000)
        result = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result

    assert peak(3000) < 1.2 * peak(10)


@every_mechanism
@pytest.mark.filterwarnings("ignore:.*fork")
def test_noise_is_fresh_after_seeding_and_forking(mechanism):
    def body():
        np.random.seed(0)  # noqa: NPY002
        return mechanism.encode(np.zeros(2000), 1)[32:200]

    first, (reader, writer) = body(), os.pipe()
    if not (child := os.fork()):
        os.write(writer, body())
        os._exit(0)
    os.waitpid(child, 0)
    assert len({first, body(), os.read(reader, 168)}) == 3


@every_mechanism
def test_input_is_not_changed_and_mechanism_can_be_sent_to_workers(mechanism):
    vector = np.full(5000, 9, np.float32)
    payload = pickle.loads(pickle.dumps(mechanism)).encode(vector)
    assert (vector == 9).all()
    assert len(mechanism.decode(payload, dimension=5000)) == 5000


@every_mechanism
@given(data=st.data())
def test_any_damage_to_a_payload_is_refused(mechanism, data):
    payload = bytearray(mechanism.encode(np.ones(300)))
    start = data.draw(st.integers(0, len(payload) - 1))
    damage = data.draw(st.sampled_from(["flip", "cut", "grow", "junk"]))
    if damage == "flip":
        payload[start] ^= data.draw(st.integers(1, 255))
    elif damage == "cut":
        del payload[start:]
    else:
        payload[start if damage == "grow" else 0 : start] = data.draw(st.binary(min_size=40))
    with pytest.raises(ValueError, match="payload"):
        mechanism.decode(bytes(payload), dimension=300)


def test_payloads_name_their_mechanism_and_dimension():
    payload = MVUMechanism(design_table(1.0)).encode(np.ones(9))
    for other in (MVUMechanism(design_table(2.0)), MVUMechanism(design_table(1.0), 2.0)):
        with pytest.raises(ValueError, match="another mechanism"):
            other.decode(payload, dimension=9)
    with pytest.raises(ValueError, match="dimension 9, not 10"):
        MVUMechanism(design_table(1.0)).decode(payload, dimension=10)


@every_mechanism
def test_bad_input_is_refused(mechanism):
    for vector, seed in [([], 0), (["a"], 0), ([1j], 0), ([1.0], -1), ([1.0], 0.5)]:
        with pytest.raises(ValueError, match="must"):
            mechanism.encode(vector, seed)
    with pytest.raises(ValueError, match="no payloads"):
        mechanism.mean([], dimension=3000)


def test_a_first_encode_loads_nothing_heavy():
    code = (
        "import sys; from flwr_mvu import *\n"
        "MVUMechanism.for_budget(Budget(8), bits=2).encode([1.0] * 99)\n"
        "print({'torch', 'opacus', 'matplotlib', 'highspy', 'scipy.optimize'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
