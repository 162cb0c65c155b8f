"""What no honest node could send is refused, and what one does send is not.

An honest payload of a built-in mechanism is refused with a chance below 1e-12.
"""

import math

import numpy as np
import pytest
from scipy import stats

from flwr_mvu import (
    Budget,
    CustomMechanism,
    DiscreteGaussianMechanism,
    GaussianMechanism,
    IndexMechanism,
    MVUMechanism,
    SignMechanism,
    Table,
)
from flwr_mvu.mechanisms.by_name import mechanism_for_budget
from flwr_mvu.mechanisms.noiseless import NoNoise
from flwr_mvu.mechanisms.rounded import RoundedGaussianMechanism
from flwr_mvu.mechanisms.secure_sum import SecureSum
from flwr_mvu.mechanisms.steps import payload
from flwr_mvu.mechanisms.steps.channels import OneBitChannel, TableChannel
from flwr_mvu.mechanisms.steps.clipping import shortened
from flwr_mvu.mechanisms.steps.payload import Header, PayloadError
from flwr_mvu.mechanisms.steps.screening import beyond_noise

SIZE = 4096
SUMS = {"adjacency": "add-remove", "batch_size": 100}


class PlainLaplace(CustomMechanism):
    def privatise(self, vector, noise, random):
        return (vector + noise * random.laplace(len(vector))).astype(np.float32)

    def renyi_bound(self, orders, noise, dimension):
        return orders * (self.sensitivity / noise) ** 2 / 2


class UnboundedLaplace(PlainLaplace):
    def longest_estimate(self, noise, dimension):
        return math.inf


def forged(mechanism, body, dimension=SIZE):
    return payload.write(Header(mechanism.fingerprint, dimension, 0, 0), [bytes(body)])


def add(mechanism, sent, dimension=SIZE):
    longest = 1000 if mechanism.adjacency == "add-remove" else None
    mechanism.average(dimension, longest=longest).add([sent])


HONEST = {
    "gaussian": lambda **given: GaussianMechanism(2.0, **given),
    "nearly exact": lambda **given: GaussianMechanism(1e-4, **given),
    "discrete": lambda **given: DiscreteGaussianMechanism(2.0, **given),
    "rounded": lambda **given: RoundedGaussianMechanism(2.0, **given),
    "rounded and nearly exact": lambda **given: RoundedGaussianMechanism(1e-4, **given),
    "sign": lambda **given: SignMechanism(0.01, **given),
    "mvu": lambda **given: MVUMechanism.for_budget(Budget(8.0), **given),
    "custom": lambda **given: PlainLaplace(2.0, **given),
    "none": lambda adjacency="replace", batch_size=None: NoNoise(
        clip_norm=1.0, adjacency=adjacency, batch_size=batch_size
    ),
}


@pytest.mark.parametrize("options", [{}, SUMS], ids=["updates", "sums"])
@pytest.mark.parametrize("name", HONEST)
def test_the_longest_honest_inputs_pass(name, options):
    mechanism = HONEST[name](**options)
    for dimension in (1, SIZE):
        for direction in (np.ones(dimension), -np.eye(1, dimension)[0]):
            sent = mechanism.encode(shortened(direction * 1e6, 1000))
            add(mechanism, sent, dimension)


@pytest.mark.parametrize("options", [{}, SUMS], ids=["updates", "sums"])
@pytest.mark.parametrize("name", ["gaussian", "none", "custom", "discrete"])
def test_one_huge_number_is_refused(name, options):
    mechanism = HONEST[name](**options)
    word = np.dtype(f"<i{mechanism.body_bytes(1)}" if name == "discrete" else "<f4")
    values = np.zeros(SIZE, word)
    values[7] = np.iinfo(word).min if name == "discrete" else 1e6
    with pytest.raises(PayloadError, match="No honest node"):
        add(mechanism, forged(mechanism, values))


@pytest.mark.parametrize(
    "values",
    [np.resize([2.4, -2.4], SIZE), np.eye(1, SIZE)[0] * 20, np.full(SIZE, 0.5)],
    ids=["a fifth too long", "ten deviations in one place", "all the same"],
)
def test_the_length_each_coordinate_and_the_mean_are_bounded(values):
    mechanism = GaussianMechanism(2.0)
    with pytest.raises(PayloadError, match="No honest node"):
        mechanism.decode(forged(mechanism, values.astype("<f4")), dimension=SIZE)


@pytest.mark.parametrize("count", [1, 10, 10**4, 10**9])
def test_normal_noise_fails_the_tests_with_less_than_the_stated_chance(count):
    longest = 1e6 - beyond_noise(1.0, count=count, squares=1e12, peak=0.0)
    largest = 1e6 - beyond_noise(1.0, count=count, squares=0.0, peak=1e6)
    chance = stats.chi2.sf(longest**2, count) + (count + 1) * 2 * stats.norm.sf(largest)
    assert chance < 1e-12


@pytest.mark.parametrize("byte", [b"\x00", b"\xff"])
@pytest.mark.parametrize("name", ["sign", "mvu"])
def test_a_node_that_is_stuck_on_one_letter_is_refused(name, byte):
    mechanism = SignMechanism(2.0) if name == "sign" else HONEST[name]()
    with pytest.raises(PayloadError, match="No honest node"):
        add(mechanism, forged(mechanism, byte * mechanism.body_bytes(SIZE)))


def test_letters_of_several_bits_may_not_all_be_extreme():
    channel = OneBitChannel(tilt=0.5, bits=2)
    assert channel.shortest_input(np.array([500, 1500, 1500, 500])) == 0
    assert channel.shortest_input(np.array([2000, 0, 0, 2000])) > 1


def test_a_tables_letters_may_be_neither_unused_nor_all_extreme():
    rows = [[0.2, 0.7, 0.1, 0], [0.1, 0.7, 0.2, 0]]
    channel = TableChannel(Table(rows, [-4.5, 0.5, 5.5, 1000], epsilon=1.0, metric="strict"))
    assert channel.shortest_input(np.array([800, 2800, 400, 0])) == 0
    with pytest.raises(PayloadError, match="never sends"):
        channel.shortest_input(np.array([800, 2800, 399, 1]))
    with pytest.raises(PayloadError, match="too large"):
        channel.shortest_input(np.array([2000, 0, 2000, 0]))


@pytest.mark.parametrize("factor", [2.0, 1e6, -1.0])
def test_a_rounded_payload_with_other_ranges_is_refused(factor):
    mechanism = RoundedGaussianMechanism(2.0)
    sent = mechanism.encode(np.zeros(SIZE))
    header, body = payload.read(
        sent, fingerprint=mechanism.fingerprint, dimension=SIZE, size=len(sent)
    )
    letters = SIZE * mechanism.bits_for(SIZE) // 8
    sizes = (np.frombuffer(body[letters:], "<u2").astype("<u4") << 16).view("<f4") * factor
    ranges = (sizes.view("<u4") >> 16).astype("<u2")
    with pytest.raises(PayloadError, match=r"No honest node|range"):
        add(mechanism, payload.write(header, [body[:letters], ranges.tobytes()]))


def test_a_refused_payload_leaves_the_mean_as_it_was():
    mechanism = GaussianMechanism(1e-4)
    average = mechanism.average(1)
    average.add([mechanism.encode([0.5])])
    with pytest.raises(PayloadError):
        average.add([mechanism.encode([1.0]), forged(mechanism, np.float32([2]), dimension=1)])
    assert average.mean() == pytest.approx([0.5], abs=0.01)


def test_a_subclass_has_room_for_laplaces_tail_and_can_ask_for_more():
    assert PlainLaplace(1.0).longest_estimate(1.0, dimension=1) > 1 + math.log(1e12)
    add(UnboundedLaplace(), forged(UnboundedLaplace(), np.full(SIZE, 1e6, "<f4")))


@pytest.mark.parametrize("bits", [24, 64])
def test_a_secure_sum_is_refused_if_honest_members_could_not_reach_it(bits):
    """A member can mask any vector, and its tag is then right."""
    mechanism = SecureSum(2.0, **SUMS).against(0).among(2, bits, mask=lambda words: None)

    def total(length):
        average = mechanism.average(8, longest=1000)
        average.add([mechanism.encode(np.eye(8)[0] * each) for each in (1000, length)])
        return average.mean()[0] * 2

    assert total(1000) == pytest.approx(2000, abs=20)
    with pytest.raises(PayloadError, match="No honest members"):
        total(1100)


def test_shortening_brings_no_two_sums_further_apart():
    random = np.random.default_rng(0)
    for length in (1.0, 100.0, 2.0**24):
        for scale in (0.5, 1.0, 3.0):
            first, step = random.normal(size=(2, 3000))
            first *= scale * length / np.linalg.norm(first)
            second = first + step / np.linalg.norm(step)
            distance = np.linalg.norm(shortened(first, length) - shortened(second, length))
            assert distance <= 1 + 2**-16
            assert np.linalg.norm(shortened(first, length)) == pytest.approx(min(scale, 1) * length)


def test_a_huge_epsilon_is_refused_for_indices_and_auto_passes_them_over():
    with pytest.raises(ValueError, match="up to 10,000 for a report"):
        IndexMechanism(1e6)
    assert not isinstance(mechanism_for_budget("auto", Budget(1e6), dimension=10), IndexMechanism)
