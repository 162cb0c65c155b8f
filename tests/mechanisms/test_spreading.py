"""The rotation and the sketch."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from flwr_mvu import Budget, MVUMechanism
from flwr_mvu.mechanisms.steps.clipping import as_vector, clip
from flwr_mvu.mechanisms.steps.payload import HEADER_BYTES, Header
from flwr_mvu.mechanisms.steps.pipeline import ROUNDED_RADIUS
from flwr_mvu.mechanisms.steps.rotation import Rotation
from flwr_mvu.mechanisms.steps.segments import SEGMENT
from flwr_mvu.mechanisms.steps.sketch import Sketch


def channel_input(mechanism, vector, seed, sample_seed=0):
    header = Header(b"", len(vector), seed, sample_seed)
    parts = mechanism.pipeline(len(vector)).map_channel_inputs(
        lambda *pair: pair, *clip(as_vector(vector), 1.0), header
    )
    return np.concatenate([values.astype(np.float64) * factor for values, factor in parts])


@pytest.mark.parametrize(("block", "length"), [(8, 8), (32, 45), (128, 300)])
def test_rotation_is_orthogonal_and_undone(block, length):
    matrix = np.array([Rotation(block).apply(row, 3) for row in np.eye(length)])
    assert matrix @ matrix.T == pytest.approx(np.eye(length), abs=1e-12)
    for row in matrix:
        Rotation(block).undo(row, 3)
    assert matrix == pytest.approx(np.eye(length), abs=1e-12)


@pytest.mark.parametrize("max_bytes", [None, 40])
@given(
    vector=arrays(st.sampled_from([np.float16, np.float32, np.float64]), 1500),
    seed=st.integers(0, 2**64 - 1),
)
def test_channel_input_stays_in_the_ball_for_any_vector_and_seed(max_bytes, vector, seed):
    mechanism = MVUMechanism.for_budget(Budget(8), max_bytes=max_bytes)
    assert np.linalg.norm(channel_input(mechanism, vector, seed)) <= ROUNDED_RADIUS


def test_a_vector_aimed_at_the_sample_is_clipped_again():
    mechanism, sketch = MVUMechanism.for_budget(Budget(8), max_bytes=40), Sketch(4096, 64)
    aim = np.bincount(sketch.positions(Header(b"", 4096, 7, 1)), minlength=4096)
    vector = sketch.undo(aim.astype(float), 7)
    assert np.linalg.norm(channel_input(mechanism, vector, 7, 1)) == pytest.approx(1)


@pytest.mark.parametrize("max_bytes", [33, 512])
@pytest.mark.parametrize("dimension", [5, 3840, 3841, 300_000])
def test_max_bytes_caps_the_whole_payload(max_bytes, dimension):
    mechanism = MVUMechanism.for_budget(Budget(1), max_bytes=max_bytes)
    assert len(mechanism.encode(np.ones(dimension))) == min(
        max_bytes, 32 + math.ceil(dimension / 8)
    )


@pytest.mark.parametrize("max_bytes", [None, 512])
@pytest.mark.parametrize("support", [[0], [0, 2**18], range(0, 2**19, 2**12), range(2**19 + 9)])
def test_clipping_and_clamping_keep_97_percent(max_bytes, support):
    vector = np.zeros(2**19 + 9, np.float32)
    vector[list(support)] = 1
    mechanism = MVUMechanism.for_budget(Budget(8), adjacency="zero-out", max_bytes=max_bytes)
    reach, values = (
        mechanism.pipeline(len(vector)).channel.reach,
        channel_input(mechanism, vector, 1),
    )
    assert values @ values.clip(-reach, reach) >= 0.97


def test_segments_that_are_encoded_side_by_side_keep_their_order_and_have_their_own_noise(
    monkeypatch,
):
    mechanism = MVUMechanism.for_budget(Budget(8))
    vector = np.random.default_rng(0).normal(size=4 * SEGMENT)
    in_turn = channel_input(mechanism, vector, seed=1)

    monkeypatch.setattr("flwr_mvu.mechanisms.steps.pipeline._MIN_COORDINATES_FOR_THREADS", 1)
    assert np.array_equal(channel_input(mechanism, vector, seed=1), in_turn)
    body = mechanism.encode(np.zeros(4 * SEGMENT))[HEADER_BYTES:]
    assert len(np.unique(np.frombuffer(body, np.uint8).reshape(4, -1), axis=0)) == 4
