"""The noise that is really drawn, against exact arithmetic, and far out in its tails."""

import itertools
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from flwr_mvu import Budget, DiscreteGaussianMechanism, GaussianMechanism, SignMechanism
from flwr_mvu.mechanisms import discrete, gaussian
from flwr_mvu.mechanisms.steps import discrete_gaussian
from flwr_mvu.mechanisms.steps.randomness import SecretStream

WIDTHS = [3.0, 3.2, 9.6, 32.0, 128.0]
CELLS = 2**15


class Script:
    """The random bits of one proposal of `distance`, with a coin of these 32-bit words."""

    def __init__(self, width, distance, is_up, coin=()):
        proposal = discrete_gaussian._proposal(width)
        length, beyond = int(np.ceil(width)), distance - len(proposal.cells)
        if beyond < 0:
            self.cell = int(np.argmax(proposal.distances == distance))
            self.weight = Fraction(int((proposal.distances == distance).sum()))
        else:
            self.cell = CELLS - 1
            self.weight = Fraction(1, 2 ** (beyond // length + 1) * length)
            self.picks = iter([*[1] * (beyond // length), 0, beyond % length])
        self.is_up, self.coin = is_up, itertools.chain(coin, itertools.repeat(0))

    def integers(self, count, dtype):
        value = self.cell << 1 | self.is_up if dtype is np.uint16 else next(self.coin)
        return np.full(count, value, dtype)

    def below(self, bound):
        return next(self.picks)


@pytest.mark.parametrize("width", WIDTHS)
def test_no_distance_is_proposed_too_rarely(width):
    """So no chance of acceptance is above 1. Further out, the law falls faster than its bound."""
    proposal = discrete_gaussian._proposal(width)
    assert len(proposal.distances) == CELLS
    assert (proposal.distances == len(proposal.cells)).sum() == 1
    for distance in range(int(8 * width)):
        height = proposal.scale * mpmath.exp(-((distance / mpmath.mpf(width)) ** 2) / 2)
        weight = Script(width, distance, 0).weight
        assert height * weight.denominator <= weight.numerator


@pytest.mark.parametrize("width", [3.2, 128.0])
@pytest.mark.parametrize("deviations", [0, 1, 4.9, 5, 9, 40])
def test_a_step_is_proposed_and_accepted_in_exact_proportion_to_its_law(width, deviations):
    """The coin flips at its last bit. At 40 deviations the chance is about 2^-1090."""
    distance = int(deviations * width)
    words = 36 if deviations == 40 else 8
    for is_up, fraction in ((0, 0.0), (1, 0.77)):
        step, weight = distance + 1 if is_up else -distance, Script(width, distance, 0).weight
        with mpmath.workprec(1500):
            height = mpmath.exp(-(((step - mpmath.mpf(fraction)) / width) ** 2) / 2)
            chance = height * discrete_gaussian._proposal(width).scale
            edge = int(chance * weight.denominator / weight.numerator * 2 ** (32 * words))
        for coin, is_accepted in ((edge - 1, True), (edge + 1, False)):
            bits = np.frombuffer(coin.to_bytes(4 * words), ">u4").tolist()
            script = Script(width, distance, is_up, bits)
            found = discrete_gaussian._propose(np.array([fraction]), width, script)
            assert [each.item() for each in found] == [step, is_accepted]


def test_the_tail_is_proposed_with_the_chances_that_it_states():
    """The chance of a false alarm is below 1e-9."""
    proposal, stream, count = discrete_gaussian._proposal(3.0), SecretStream(), 20_000
    draws = [discrete_gaussian._from_the_tail(proposal, 3.0, stream) for _ in range(count)]
    for distance in range(15, 27):
        weight = Script(3.0, distance, 0).weight
        assert draws.count((distance, weight)) / count == pytest.approx(float(weight), abs=0.02)


@pytest.mark.parametrize("kind", [GaussianMechanism, SignMechanism, DiscreteGaussianMechanism])
@pytest.mark.parametrize("epsilon", [30, 50, 1000])
def test_the_neighbour_can_send_the_same_payload(kind, epsilon, monkeypatch):
    mechanism = kind.for_budget(Budget(epsilon, accountant="tight"))
    module, width = (discrete, 32.0) if kind is DiscreteGaussianMechanism else (gaussian, 128.0)
    target, neighbours_floor = round(1 / mechanism._step), int(1 / mechanism._step)
    script = Script(width, target + neighbours_floor, 0)  # A negative centre is mirrored.
    monkeypatch.setattr(module, "SecretStream", lambda: script)
    if kind is SignMechanism:
        streams = iter([SecretStream(), script])
        monkeypatch.setattr(module, "SecretStream", lambda: next(streams))
    [decoded] = mechanism.decode(mechanism.encode([-1.0]), dimension=1)
    assert decoded > 0 if kind is SignMechanism else decoded == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("epsilon", [1, 8, 30, 50, 1000])
def test_the_exact_delta_of_the_baselines_letters_is_within_the_claim(epsilon):
    mechanism = GaussianMechanism.for_budget(Budget(epsilon, accountant="tight"))
    vector, factor = mechanism._clip(np.array([5.0]))
    centre = mpmath.mpf(float(vector[0] * (factor / mechanism._step)))
    letters = range(int(centre) - 12 * 128, int(centre) + 12 * 128)
    total = mpmath.sqrt(2 * mpmath.pi) * 128  # By Poisson's summation, to 100,000 digits.

    def chance(letter, centre):
        return mpmath.exp(-(((letter - centre) / 128) ** 2) / 2) / total

    excess = (chance(k, centre) - mpmath.exp(epsilon) * chance(k, -centre) for k in letters)
    assert 0.95e-5 < mpmath.fsum(max(each, 0) for each in excess) <= 1e-5


def test_a_letter_of_zero_does_not_show_the_sign_of_the_input():
    mechanism = GaussianMechanism(1.0)
    body = mechanism.encode(np.full(20_000, -1e-9))[-80_000:]
    values = np.frombuffer(body, "<f4")
    assert (values == 0).any()  # About 62 are.
    assert not np.signbit(values[values == 0]).any()


def test_a_sign_has_no_bias_at_zero():
    """Calling each letter of 0 negative would move the mean by 0.0031. False alarms: 1e-9."""
    mechanism, size = SignMechanism(1.0), 16 * 10**6
    signs = np.sign(mechanism.decode(mechanism.encode(np.zeros(size)), dimension=size))
    assert abs(signs.mean()) < 6.2 / size**0.5
