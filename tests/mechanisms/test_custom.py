"""A subclass of `CustomMechanism` is calibrated and counted by its own bound, or is refused."""

import math
import re
import sys
from dataclasses import dataclass
from pathlib import Path

import dp_accounting
import numpy as np
import pytest
from scipy import integrate, stats

from flwr_mvu import (
    Budget,
    GaussianMechanism,
    IndexMechanism,
    MVUMechanism,
    SignMechanism,
)
from flwr_mvu.accounting.bounds.renyi import ORDERS
from flwr_mvu.accounting.cost import NOTHING
from flwr_mvu.accounting.shares import sampled_part
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.mechanisms.by_name import custom_class, mechanism_for_budget, name_of
from flwr_mvu.mechanisms.custom import SUBCLASSES, CustomMechanism
from flwr_mvu.mechanisms.steps.randomness import SecretStream
from flwr_mvu.mechanisms.steps.secret_noise import SecretNoise
from tests.mechanisms.subclasses import OwnLaplace, OwnNormal, OwnSigns, variant

SUMS = {"adjacency": "add-remove", "batch_size": 100}
CURE = "Derive from flwr_mvu.CustomMechanism"


def renyi_epsilon(event, reports, orders=ORDERS):
    accountant = dp_accounting.rdp.RdpAccountant(orders.tolist())
    return accountant.compose(event, reports).get_epsilon(1e-5)


@pytest.mark.parametrize("accountant", ["rdp", "tight"])
@pytest.mark.parametrize(("epsilon", "reports"), [(0.1, 1), (1.0, 60), (8.0, 5), (500.0, 1)])
def test_calibration_spends_the_budget_by_an_independent_renyi_accountant(
    epsilon, reports, accountant
):
    mechanism = OwnNormal.for_budget(Budget(epsilon, accountant=accountant), reports)
    event = dp_accounting.GaussianDpEvent(mechanism.noise_for(dimension=10) / 2)
    assert renyi_epsilon(event, reports) == pytest.approx(epsilon, rel=1e-5)
    stated = mechanism.epsilon(reports=reports, dimension=10, accountant="tight")
    assert epsilon * (1 - 1e-5) < stated <= epsilon


@pytest.mark.parametrize("dimension", [1, 400])
def test_the_noise_follows_a_bound_that_depends_on_the_dimension(dimension):
    mechanism = OwnLaplace.for_budget(Budget(3.0), reports=20, adjacency="zero-out")
    event = dp_accounting.LaplaceDpEvent(mechanism.noise_for(dimension=dimension) / dimension**0.5)
    assert renyi_epsilon(event, 20, ORDERS[ORDERS < 500]) == pytest.approx(3.0, rel=1e-4)


@pytest.mark.parametrize("moving", [1, 7, 100])
def test_the_manuals_example_bounds_the_exact_divergence(moving):
    page = (Path(__file__).parents[2] / "docs/mechanisms.md").read_text("utf-8")
    [code] = re.findall(r"```python\n([^`]*CustomMechanism[^`]*)```", page)
    names = {"__name__": "manual"}
    exec(code, names)
    del SUBCLASSES["manual:Laplace"]
    mechanism = names["laplace"]
    noise = mechanism.noise_for(dimension=100)
    one_coordinate = OwnLaplace(noise * moving**0.5).rdp(ORDERS, dimension=1)
    assert (moving * one_coordinate <= mechanism.rdp(ORDERS, dimension=100)).all()


def test_the_bound_after_sampling_is_above_the_exact_divergence():
    rate = 0.2
    budget = sampled_part(Budget(3.0), NOTHING, rate, reports=30)
    mechanism = OwnLaplace.for_budget(budget, 30, **SUMS)
    cost = mechanism.cost(1)
    assert 2.9 < (cost * 30).epsilon(1e-5) <= 3
    noise = mechanism.noise_for(dimension=1)

    def moment(x, power):
        ratio = math.exp((abs(x) - abs(x - 1)) / noise)
        return math.exp(-abs(x) / noise) / (2 * noise) * (1 - rate + rate * ratio) ** power

    for order, bound in zip(ORDERS[30:90:10], cost.rdp[30:90:10], strict=True):
        for power in (order, 1 - order):
            exact, _ = integrate.quad(moment, -40 * noise, 40 * noise, (power,), points=[0, 1])
            assert math.log(exact) / (order - 1) <= bound


def test_sampling_reads_the_bound_at_whole_orders_too():
    def with_a_peak(self, orders, noise, dimension):
        return np.where(orders == 3, 5, 1) * orders / noise**2

    mechanism = variant(renyi_bound=with_a_peak)(10.0, **SUMS)
    mechanism.sample_rate = 0.5
    assert mechanism.cost(1).rho == pytest.approx(5 / 100)


@pytest.mark.parametrize(
    ("draw", "law"), [("uniform", "uniform"), ("normal", "norm"), ("laplace", "laplace")]
)
def test_the_secret_draws_have_their_laws(draw, law):
    draws = getattr(SecretNoise(SecretStream()), draw)(100_000)
    assert stats.kstest(draws, law).pvalue > 1e-9


def test_no_seed_repeats_the_noise():
    def body():
        np.random.seed(0)  # noqa: NPY002
        return OwnNormal().encode(np.zeros(4), public_seed=1)[32:]

    assert body() != body()


def as_bytes():
    return variant(
        privatise=lambda *given: OwnNormal.privatise(*given).tobytes(),
        estimate=lambda self, output, noise, dimension: np.frombuffer(output),
    )


@pytest.mark.parametrize(("kind", "size"), [(OwnNormal, 16), (OwnLaplace, 8), (as_bytes(), 16)])
def test_the_library_clips_frames_and_averages(kind, size):
    mechanism = kind(1e-5, clip_norm=2.0)
    sent = [mechanism.encode(vector) for vector in ([30, 40], [0.2, 0], [math.nan, 1])]
    assert {len(payload) for payload in sent} == {32 + size}
    assert mechanism.mean(sent, dimension=2) == pytest.approx([1.4 / 3, 1.6 / 3], abs=1e-3)
    with pytest.raises(ValueError, match="another mechanism"):
        kind(2e-5, clip_norm=2.0).decode(sent[0], dimension=2)


def test_a_subclass_never_sees_a_norm_above_one_and_sees_a_sum_whole():
    seen = []

    def privatise(self, vector, noise, random):
        seen.append(np.linalg.norm(vector))
        return random.normal(len(vector))

    spy = variant(privatise=privatise)
    mechanism = spy(clip_norm=0.3)
    seen.clear()
    for vector in np.random.default_rng(0).normal(size=(50, 3000)).astype(np.float32):
        mechanism.encode(vector)
    assert 0.999 < max(seen) < 1
    sums = spy(clip_norm=0.5, **SUMS)
    sums.encode([30, 40])
    assert max(seen[-2:]) == pytest.approx(100, rel=1e-3)


def test_booleans_take_one_bit_and_match_the_built_in_signs():
    own, built_in = (kind.for_budget(Budget(2.0), 3) for kind in (OwnSigns, SignMechanism))
    assert own.payload_bytes(dimension=1001) == built_in.payload_bytes(dimension=1001)
    assert own.expected_error(dimension=9) == pytest.approx(
        built_in.expected_error(dimension=9), 1e-3
    )
    assert OwnLaplace(3.0).expected_error(dimension=50) == pytest.approx(50 * 2 * 9, rel=0.1)


def test_the_fingerprint_holds_the_subclasss_parameters_and_never_changes():
    kind = variant(levels=4, rounding="up")
    mechanism = kind.for_budget(Budget(1.0), 3)
    assert repr(mechanism) == (
        "custom.Variant(budget=Budget(epsilon=1.0, delta=1e-05), reports=3, self.levels=4, "
        "self.rounding='up', clip_norm=1.0, adjacency=replace)"
    )
    assert repr(OwnNormal(2)) == "custom.OwnNormal(noise=2.0, clip_norm=1.0, adjacency=replace)"
    kind.levels = 8
    with pytest.raises(ValueError, match="levels has changed"):
        mechanism.encode([1.0])


@pytest.mark.parametrize("form", [np.int64, np.float32, lambda gain: np.full(2000, gain), int])
def test_a_sweep_over_a_parameter_of_any_type_gets_the_noise_for_each_value(form):
    def bound(self, orders, noise, dimension):
        return orders * (float(np.max(self.gain)) / noise) ** 2

    kind = variant(name="Swept", renyi_bound=bound)
    run_config = {"mvu-mechanism": name_of(kind), "mvu-epsilon": 2.0, "mvu-rounds": 1}
    noises = []
    for gain in (1, 10):
        kind.gain = form(gain)
        noises.append(terms_from(run_settings(run_config)).mechanism.noise_for(dimension=8))
    assert noises[1] == pytest.approx(10 * noises[0], rel=1e-3)


def test_a_bound_that_follows_a_global_is_refused_once_that_changes():
    outside = {"gain": 1.0}
    kind = variant(renyi_bound=lambda self, orders, noise, _: orders * outside["gain"] / noise**2)
    mechanism = kind.for_budget(Budget(1.0))
    mechanism.encode([1.0])
    outside["gain"] = 100.0
    with pytest.raises(ValueError, match="renyi_bound has changed"):
        mechanism.encode([1.0])


@pytest.mark.parametrize("make", [lambda kind: kind(2.0), lambda kind: kind.for_budget(Budget(1))])
@pytest.mark.parametrize(
    ("bound", "cause"),
    [
        (lambda orders, noise: orders * math.nan, "is nan at the order"),
        (lambda orders, noise: np.where(orders > 1e6, math.nan, orders / noise**2), "is nan"),
        (lambda orders, noise: -orders / noise, "above 0"),
        (lambda orders, noise: 0 * orders, "above 0"),
        (lambda orders, noise: 1 / noise, "one number for each order"),
        (lambda orders, noise: orders[1:] / noise, "one number for each order"),
        (lambda orders, noise: None, "one number for each order"),
        (lambda orders, noise: math.log(orders), "TypeError"),
        (lambda orders, noise: orders * 1e-9, "does not fall"),
        (lambda orders, noise: orders * 9, "does not fall"),
        (lambda orders, noise: orders * noise, "does not fall"),
        (lambda orders, noise: np.log(np.exp(orders / noise)), "logaddexp"),
    ],
)
def test_a_bad_bound_is_refused_with_its_cause(make, bound, cause):
    kind = variant(renyi_bound=lambda self, orders, noise, dimension: bound(orders, noise))
    with pytest.raises(ValueError, match=f"Variant.renyi_bound.*{cause}"):
        make(kind)


def test_a_budget_that_the_bound_cannot_meet_is_refused():
    with_a_floor = variant(renyi_bound=lambda self, orders, noise, dimension: 2 + orders / noise)
    with pytest.raises(ValueError, match="no noise meets"):
        with_a_floor.for_budget(Budget(1.0))
    with pytest.raises(ValueError, match="Give a delta"):
        OwnNormal.for_budget(Budget(1.0, delta=0))


@pytest.mark.parametrize(
    ("privatise", "cause"),
    [
        (lambda vector, random: random.normal(len(vector) + int(vector[0] > 0)), "varies"),
        (lambda vector, random: random.normal(64).astype("f4" if vector.any() else "f8"), "varies"),
        (lambda vector, random: vector, "its argument `random`"),
        (lambda vector, random: random.normal(64) + np.random.default_rng().random(), "`random`"),
        (lambda vector, random: list(random.normal(64)), "NumPy array"),
        (lambda vector, random: random.normal(64) * math.inf, "finite numbers"),
        (lambda vector, random: random.gamma(64), "has failed"),
        (lambda vector, random: random.normal(8), "estimate has not given 64"),
        (lambda vector, random: random.normal(64).tobytes(), "estimate has failed"),
    ],
)
def test_a_bad_output_is_refused_before_any_data_is_seen(privatise, cause):
    kind = variant(privatise=lambda self, vector, noise, random: privatise(vector, random))
    with pytest.raises(ValueError, match=cause):
        kind.for_budget(Budget(1.0))


@pytest.mark.parametrize(
    "base",
    [OwnNormal, GaussianMechanism, SignMechanism, MVUMechanism, IndexMechanism],
)
def test_every_other_override_is_refused_with_the_cure(base):
    ordinary = [name for name in dir(base) if not name.startswith(("__", "_abc", "_MAY"))]
    hooks = {"privatise", "estimate", "renyi_bound", "longest_estimate"}
    allowed = hooks if base is OwnNormal else {"for_budget"}
    assert {"rdp", "epsilon", "decode", "mean", "encode", "cost", "_cost"} < set(ordinary)
    for name in {*ordinary, "__repr__"} - allowed:
        with pytest.raises(ValueError, match=f"overrides {name}, .*{CURE}"):
            variant(base, **{name: lambda *arguments, **options: None})(2.0)


def test_an_override_from_a_mixin_or_a_decorator_is_refused():
    mixin = type("Mixin", (), {"rdp": lambda *arguments, **options: None})
    for bases in ((mixin, GaussianMechanism), (GaussianMechanism, mixin)):
        with pytest.raises(ValueError, match="overrides rdp"):
            type("Mixed", bases, {}).for_budget(Budget(1.0))
    with pytest.raises(ValueError, match=r"overrides __init__, __repr__.*class attributes"):
        dataclass(variant())()


@pytest.mark.parametrize("kind", [CustomMechanism, variant(CustomMechanism)])
def test_a_subclass_that_lacks_its_methods_is_told_which(kind):
    for make in (kind, lambda: kind.for_budget(Budget(1.0))):
        with pytest.raises(ValueError, match="does not define privatise and renyi_bound"):
            make()


def test_a_name_finds_a_class_that_is_defined_and_never_imports_or_shadows():
    assert custom_class("OwnLaplace") is custom_class(name_of(OwnLaplace)) is OwnLaplace
    shadow = variant(name="gaussian")
    assert type(mechanism_for_budget("gaussian", Budget(1.0))) is GaussianMechanism
    assert type(mechanism_for_budget(name_of(shadow), Budget(1.0))) is shadow

    with pytest.raises(ValueError, match="import it in the modules"):
        custom_class("this:OwnLaplace")
    assert "this" not in sys.modules

    twins = [variant(name="Twin", __module__=module) for module in ("first", "second")]
    with pytest.raises(ValueError, match="first:Twin, second:Twin"):
        custom_class("Twin")
    assert [custom_class(name_of(twin)) for twin in twins] == twins
    with pytest.raises(ValueError, match="No value of mvu-mechanism selects"):
        name_of(variant(GaussianMechanism))
