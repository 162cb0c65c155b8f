"""Metric DP over a wide interval: the geometric table's law, and the sampler that runs it."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from flwr_mvu import ScalarMechanism, design_table
from flwr_mvu.mechanisms import scalar
from tests.exact import assert_frequencies

SIDES = 2**32


def exact_law(table, position):
    """Each level's probability at a position in steps, as integers over one denominator."""
    goes_on = SIDES - table.stopping_sides
    powers = [goes_on**k * SIDES ** (table.steps - k) for k in range(table.steps + 1)]

    def row(start):
        inner = [table.stopping_sides * powers[abs(k - start)] for k in range(1, table.steps)]
        return [SIDES * powers[start], *inner, SIDES * powers[table.steps - start]]

    lower = min(math.floor(position), table.steps - 1)
    up = int((position - lower) * SIDES)
    pairs = zip(row(lower), row(lower + 1), strict=True)
    weights = [(SIDES - up) * below + up * above for below, above in pairs]
    total = SIDES ** (table.steps + 1) * (SIDES + goes_on)
    assert sum(weights) == total
    return weights, total


@pytest.mark.parametrize(("span", "bits"), [(50, None), (0.011, None), (1, None), (25_000, 3)])
def test_the_exact_law_is_private_and_unbiased_also_in_its_far_tails(span, bits):
    mechanism = ScalarMechanism.for_distance(1.0, low=0, high=span, bits=bits)
    table = mechanism.table
    values = mechanism.decode(table.first_letter + np.arange(table.steps + 1))
    tick = Fraction(1, SIDES)
    middle = Fraction(table.steps, 2)
    positions = sorted({0, tick, Fraction(1, 4), 1 - tick, 1, middle, middle + tick, table.steps})
    step = Fraction(span) / table.steps
    laws = [exact_law(table, position) for position in positions]

    for position, (weights, total) in zip(positions, laws, strict=True):
        chances = np.array([weight / total for weight in weights])
        errors = values - float(position * step)
        assert abs(chances @ errors) < 1e-11 * span
        assert chances @ errors**2 <= mechanism.max_variance * (1 + 1e-12)

    # Distances add up along a line, so neighbours cover all pairs of these points.
    slopes = []
    for (x, (p, _)), (y, (q, _)) in itertools.pairwise(zip(positions, laws, strict=True)):
        growth = max(abs(a - b) / min(a, b) for a, b in zip(p, q, strict=True))
        slopes.append(math.log1p(growth) / float((y - x) * step))
    assert 0.999 < max(slopes) <= mechanism.epsilon_per_unit <= 1
    end_to_end = math.log1p(Fraction(laws[0][0][0], laws[-1][0][0]) - 1)
    assert end_to_end <= mechanism.epsilon == pytest.approx(end_to_end)


class Script:
    """A stream of these 32-bit words, and then of zeros."""

    def __init__(self, words):
        self.words = itertools.chain(words, itertools.repeat(0))

    def integers(self, count, dtype):
        return np.fromiter(self.words, dtype, count)


def level_sent(mechanism, value, words, monkeypatch):
    monkeypatch.setattr(scalar, "SecretStream", lambda: Script(words))
    return int(mechanism.encode(value)) - mechanism.table.first_letter


def test_each_end_can_send_every_letter_by_a_run_of_just_that_length(monkeypatch):
    """The furthest has a chance of about 2^-67. One side of the coin decides each toss."""
    mechanism = ScalarMechanism.for_distance(1.0, low=0, high=50)
    goes_on = mechanism.table.stopping_sides
    last = mechanism.table.steps
    one_batch = math.ceil(SIDES / goes_on)
    for length in range(last + 3):
        run = [*[goes_on] * length, goes_on - 1]
        assert level_sent(mechanism, 0, [0, *run], monkeypatch) == min(length, last)
        downwards = [SIDES - 1, *[0] * one_batch, *run]
        assert level_sent(mechanism, 50, downwards, monkeypatch) == max(last - length, 0)


def test_dithering_moves_an_input_by_less_than_the_stated_slack(monkeypatch):
    mechanism = ScalarMechanism.for_distance(0.001, low=np.float32(0.1), high=5e4)
    low = Fraction(float(mechanism.low))
    for value in np.random.default_rng(0).uniform(1, 5e4, 100):
        position = (Fraction(value) - low) / (50_000 - low) * mechanism.table.steps
        lower, up = divmod(math.floor(position * SIDES), SIDES)
        assert level_sent(mechanism, value, [SIDES - up - 2], monkeypatch) == lower
        assert level_sent(mechanism, value, [SIDES - up + 1], monkeypatch) == lower + 1


@pytest.mark.parametrize(("value", "clamped"), [(-1e300, 0), (0.3, 0.3), (25.05, 25.05), (50, 50)])
def test_letters_have_the_exact_law(value, clamped):
    mechanism = ScalarMechanism.for_distance(1.0, low=0, high=50)
    table = mechanism.table
    weights, total = exact_law(table, Fraction(clamped) / 50 * table.steps)
    chances = np.array([weight / total for weight in weights])
    letters = mechanism.encode(np.full(300_000, value))
    assert letters.dtype == np.uint8
    assert_frequencies(np.bincount(letters, minlength=256)[8:], len(letters), chances)
    at_most = table.chance_of_at_most(np.arange(table.steps), np.array(clamped / 50))
    assert at_most == pytest.approx(chances.cumsum()[:-1], abs=1e-9)


def test_any_width_comes_near_laplace_noise():
    for span in [*np.geomspace(0.011, 25_000, 100), 100, 100.001]:
        mechanism = ScalarMechanism.for_distance(1.0, low=0, high=span)
        assert mechanism.max_variance <= 1.2**2 * 2
        assert 0.9999 < mechanism.epsilon_per_unit <= 1
        assert mechanism.encode([span]).nbytes == (1 if span <= 100 else 2)
    assert ScalarMechanism.for_distance(2, low=0, high=20).max_variance < 1.1**2 * 2 / 2**2


def test_stored_letters_of_few_bits_decode_as_ever_and_never_pass_for_others():
    one_bit = ScalarMechanism.for_distance(0.5, low=0, high=20, bits=1)
    assert one_bit.table == design_table(511 * math.log1p(10 / 511))
    assert one_bit.decode([0, 1]) == pytest.approx([-2, 22])
    for letter in range(8):
        with pytest.raises(ValueError, match="bits=3"):
            ScalarMechanism.for_distance(0.5, low=0, high=20).decode([letter])


@pytest.mark.parametrize(
    ("arguments", "cause"), [({"high": 25_001}, "to 25000"), ({"high": 50, "bits": 17}, "1 to 16")]
)
def test_the_limits_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ScalarMechanism.for_distance(1.0, low=0, **arguments)
