"""The rounded copy: its error, its sizes, and its bytes against exact arithmetic."""

import hashlib
import struct
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest

from flwr_mvu.protocol import rounding
from flwr_mvu.protocol.rounding import ArrayLayout


def first_copy(model):
    return rounding.read_whole(rounding.layout_of(model), rounding.write_first(model))


def next_copy(model, copy, bits):
    name = rounding.name_of(copy)
    return rounding.apply_change(copy, rounding.write_change(model, copy, bits, name), name)


def norm(array):
    return np.linalg.norm(array.astype(float))


@pytest.mark.parametrize("bits", range(1, 9))
def test_a_change_has_its_bits_and_each_bit_nearly_halves_the_error(bits):
    model = {"w": np.random.default_rng(bits).normal(size=(300, 512)).astype(np.float32)}
    copy = {"w": np.zeros_like(model["w"])}
    body = rounding.write_change(model, copy, bits, b"base")
    assert len(body) * 8 / model["w"].size == pytest.approx(bits + 1 / 16, abs=0.001)
    assert len(body) == pytest.approx(rounding.change_bytes(model["w"].size, bits), abs=2)
    error = norm(rounding.apply_change(copy, body, b"base")["w"] - model["w"]) / norm(model["w"])
    assert 2.0**-bits < error < 1.25 * 0.56 ** (bits - 1) * 0.56


@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize("shape", ["spike", "heavy tails", "constant"])
def test_what_is_rounded_away_arrives_in_later_rounds_whatever_its_shape(shape, bits):
    values = {
        "spike": np.eye(1, 5000, 77)[0],
        "heavy tails": np.random.default_rng(0).standard_cauchy(5000),
        "constant": np.ones(5000),
    }[shape]
    copy = {"w": np.zeros(5000)}
    for _ in range(12):
        copy = next_copy({"w": values}, copy, bits)
    assert norm(copy["w"] - values) < 0.7**12 * norm(values)


def test_the_error_stays_below_one_step_of_a_long_walk_and_the_whole_copy_stays_short():
    random = np.random.default_rng(0)
    model = {"w": random.normal(size=4096).astype(np.float32)}
    copy = first_copy(model)
    assert norm(copy["w"] - model["w"]) < 0.02 * norm(model["w"])
    assert len(rounding.write_first(model)) <= 4096 + 6
    for _ in range(200):
        model = {"w": model["w"] + random.normal(0, 0.1, 4096).astype(np.float32)}
        copy = next_copy(model, copy, 2)
        assert norm(copy["w"] - model["w"]) < 0.45 * 0.1 * 64
    assert len(rounding.write_whole(copy)) <= 4096 * 10 / 8 + 6


@pytest.mark.parametrize("dtype", rounding.DTYPES)
@pytest.mark.parametrize("scale", [0, 1e-42, 1e-7, 1, 6e4, 1e29])
def test_the_whole_copy_is_the_changed_one_bit_for_bit(dtype, scale):
    random = np.random.default_rng(0)
    scale = min(scale, float(np.finfo(dtype).max))

    def model():
        shapes = {"scalar": (), "vector": (3,), "matrix": (37, 19)}
        drawn = {name: scale * random.uniform(-1, 1, shape) for name, shape in shapes.items()}
        return {name: np.array(each, dtype, order="F") for name, each in drawn.items()}

    copy = first_copy(model())
    for bits in (1, 8, 3):
        copy = next_copy(model(), copy, bits)
        whole = rounding.read_whole(rounding.layout_of(copy), rounding.write_whole(copy))
        assert rounding.layout_of(whole) == rounding.layout_of(model())
        assert [each.tobytes() for each in whole.values()] == [a.tobytes() for a in copy.values()]
        assert all(np.isfinite(each).all() for each in copy.values())


def bit_at(data, place):
    return data[place // 8] >> (7 - place % 8) & 1


def test_a_change_is_what_the_format_says_in_exact_fractions():
    """No float is used, so a platform on which this passes has the server's very copy."""
    random = np.random.default_rng(0)
    copy = first_copy({"w": random.normal(size=300)})
    base = rounding.name_of(copy)
    body = rounding.write_change({"w": copy["w"] + random.normal(size=300)}, copy, 2, base)

    bits, exponent, *scales = struct.unpack_from("<Bb2e", body)
    letters = [bit_at(body[6:], i) + 2 * bit_at(body[6:], 512 + i) for i in range(512)]
    signs = hashlib.shake_128(f"flwr-mvu download {int.from_bytes(base)}".encode()).digest(64)
    spacing = Fraction(2) ** exponent
    expected = []
    for place, held in enumerate(copy["w"]):
        row, block = divmod(place, 2)
        terms = enumerate(letters[256 * block : 256 * block + 256])
        total = sum((-1) ** (row & column).bit_count() * (2 * each - 3) for column, each in terms)
        step = (-1) ** bit_at(signs, place) * total * Fraction(scales[block]) / 16
        expected.append(round(Fraction(held) / spacing + step) * spacing)
    assert bits == 2
    assert list(map(Fraction, rounding.apply_change(copy, body, base)["w"])) == expected


@pytest.mark.parametrize(
    ("shape", "body", "cause"),
    [
        ((2**31 - 1,) * 4, b"", "at most 800,000,000 bytes"),
        ((10**8,), b"\0" * 100, "cut short"),
        ((10**8,), b"\0\1\0\0\0\0" * 1525, "bytes, and not"),
        ((10**8,), b"\0" * 6 * 1525, "from 1 to 32 bits"),
    ],
    ids=["huge", "no heads", "no values", "no bits"],
)
def test_a_copy_that_its_bytes_do_not_cover_is_refused_before_it_is_made(shape, body, cause):
    tracemalloc.start()
    with pytest.raises(ValueError, match=cause):
        rounding.read_whole([ArrayLayout("w", "float32", shape)], body)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10**6


def test_any_bytes_give_a_finite_copy_or_a_value_error():
    random = np.random.default_rng(0)
    copy = first_copy({"w": random.normal(size=300).astype(np.float16)})
    change = rounding.write_change({"w": np.ones(300)}, copy, 2, b"base")
    readers = {
        change: lambda body: rounding.apply_change(copy, body, b"base"),
        rounding.write_whole(copy): lambda body: rounding.read_whole(
            rounding.layout_of(copy), body
        ),
    }
    outcomes = set()
    for body, read in readers.items():
        for _ in range(300):
            damaged = bytearray(body[: random.choice([0, 3, len(body), len(body)])])
            for place in random.integers(8, size=2):
                damaged[place : place + 1] = random.bytes(1)
            try:
                outcomes.add(bool(np.isfinite(read(bytes(damaged))["w"]).all()))
            except ValueError:
                outcomes.add("refused")
    assert outcomes == {True, "refused"}
