"""Positions in two dimensions, their mean and their map."""

import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from flwr_mvu import PositionMechanism
from flwr_mvu.mechanisms import scalar
from flwr_mvu.mechanisms.steps.randomness import KeyStream

CITY = PositionMechanism(1.0, east=(0, 50), north=(0, 50))


@pytest.fixture(autouse=True)
def seeded_noise(monkeypatch):
    stream = KeyStream(bytes(32))
    monkeypatch.setattr(scalar, "SecretStream", lambda: stream)


def encode_many(mechanism, east, north, count=50_000):
    return mechanism.encode(east=np.full(count, east), north=np.full(count, north))


@pytest.mark.parametrize("place", [(0, 0), (50, 0), (25.1, 13.37), (49.9, 50), (-1.5, 52)])
def test_a_city_takes_two_bytes_and_comes_near_laplace_noise_without_bias(place):
    letters = encode_many(CITY, *place)
    assert letters[0].nbytes == 2
    assert CITY.mean(letters) == pytest.approx(place, abs=0.04)
    for decoded, truth in zip(CITY.decode(letters), place, strict=True):
        assert np.mean((decoded - truth) ** 2) ** 0.5 < 1.15 * math.sqrt(2)
    assert max(CITY.max_deviation) < 1.15 * math.sqrt(2)


def test_a_far_position_counts_as_the_end_of_the_margin_and_stays_off_the_map():
    letters = encode_many(CITY, 1e9, 20)
    assert CITY.mean(letters) == pytest.approx((52, 20), abs=0.04)
    assert CITY.counts(letters, columns=10, rows=10).outside > 0.99 * len(letters)


@pytest.mark.parametrize("south", [-85, -34.1, -0.2, 0, 52.3, 84.5])
def test_degrees_spend_at_most_epsilon_for_each_km_of_the_earths_ellipsoid(south):
    mechanism = PositionMechanism(2.0, east=(13, 14), north=(south, south + 0.5), degrees=True)
    latitudes = np.radians(np.linspace(south, south + 0.5, 101))
    squared_eccentricity = 6.69437999014e-3  # WGS 84.
    flattening = 1 - squared_eccentricity * np.sin(latitudes) ** 2
    km_east = np.radians(6378.137 * np.cos(latitudes) / flattening**0.5)
    km_north = np.radians(6378.137 * (1 - squared_eccentricity) / flattening**1.5)
    for axis, km in zip(mechanism._axes, (km_east, km_north), strict=True):
        assert 1.97 < axis.scalar.epsilon_per_unit / km.min() <= 2


@pytest.mark.parametrize(
    ("area", "given", "meant"), [((179.8, 180.3), -179.9, 180.1), ((-74.3, -73.7), 286, -74)]
)
def test_a_longitude_means_the_same_after_a_full_turn(area, given, meant):
    mechanism = PositionMechanism(1.0, east=area, north=(-17, -16.6), degrees=True)
    mean = mechanism.mean(encode_many(mechanism, given, -16.8))
    assert mean == pytest.approx((meant, -16.8), abs=4e-4)


@pytest.mark.parametrize(("epsilon", "most"), [(1, 0.4), (3, 0.7), (400, 1.2)])
def test_a_map_is_sharper_than_the_reports(epsilon, most):
    """At 400 the noise is far below a cell, so the map can only be about as good."""
    random = np.random.default_rng(0)
    centres = random.uniform((0, 10), (30, 30), (8, 2))
    east, north = (random.choice(centres, 100_000) + random.normal(size=(100_000, 2))).T
    mechanism = PositionMechanism(epsilon, east=(0, 30), north=(10, 30))
    letters = mechanism.encode(east=east, north=north)
    estimate = mechanism.counts(letters, columns=30, rows=20)
    edges = [estimate.north_edges, estimate.east_edges]
    truth = np.histogram2d(north, east, edges)[0]
    blurred = np.histogram2d(*reversed(mechanism.decode(letters)), edges)[0]
    assert np.abs(estimate.counts - truth).sum() < most * np.abs(blurred - truth).sum()
    assert estimate.counts.min() >= 0
    assert estimate.outside == pytest.approx(100_000 - truth.sum(), abs=1000)
    assert np.array_equal(mechanism.counts(letters[::-1], columns=30, rows=20)[2], estimate.counts)


def test_stored_letters_keep_their_meaning():
    """A level is 54 / 247 km, and an end lies 1 km beyond the margin."""
    east, north = CITY.decode([[8, 255], [9, 108]])
    assert east == pytest.approx([-3, -2 + 54 / 247])
    assert north == pytest.approx([53, -2 + 5400 / 247])


def test_a_crowd_that_ends_at_the_edge_stays_on_the_map():
    east, north = np.random.default_rng(0).uniform(0, 50, (2, 20_000))
    assert CITY.counts(CITY.encode(east=east, north=north)).outside < 200


def test_an_even_crowd_gets_no_false_spots():
    east, north = np.random.default_rng(0).uniform(-5, 55, (2, 180_000))
    counts = CITY.counts(CITY.encode(east=east, north=north)).counts
    assert counts.mean() == pytest.approx(50, rel=0.02)
    assert counts.std() < math.sqrt(50)


@pytest.mark.parametrize(("epsilon", "cells"), [(1e-6, 3), (1, 1), (1, 256), (480, 7)])
def test_a_single_report_gives_a_map_of_one_person(epsilon, cells):
    mechanism = PositionMechanism(epsilon, east=(0, 50), north=(0, 5))
    estimate = mechanism.counts(mechanism.encode(east=20, north=2), columns=cells, rows=2)
    assert estimate.counts.shape == (2, cells)
    assert estimate.counts.sum() + estimate.outside == pytest.approx(1)


def globe(epsilon=1.0, east=(13, 14), north=(52, 53)):
    return PositionMechanism(epsilon, east=east, north=north, degrees=True)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: globe(epsilon=math.nan), "epsilon_per_unit"),
        (lambda: globe(epsilon=500), "smaller area"),
        (lambda: globe(east=(179, -179)), "add 360"),
        (lambda: globe(east=13), "lowest and highest"),
        (lambda: globe(north=(80, 90)), "latitude"),
        (lambda: globe().encode(east=13.4, north=-999), "from -90 to 90"),
        (lambda: globe().encode(east=[13, 14], north=[52]), "one shape"),
        (lambda: CITY.mean(np.zeros((0, 2), np.uint8)), "one or more pairs"),
        (lambda: CITY.decode([20, 30, 40]), "pairs"),
        (lambda: CITY.counts([[20, 300]]), "Each letter"),
        (lambda: CITY.counts([[20, 30]], rows=10**9), "1 to 256"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_example_draws_a_map_that_is_close_to_the_truth(tmp_path, monkeypatch, capsys):
    picture = tmp_path / "maps/city.png"
    monkeypatch.setattr(sys, "argv", ["city_map.py", str(picture)])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/city_map.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    blurred, estimated = (float(line.split()[-1][:-1]) for line in lines if line.endswith("%"))
    assert estimated < 0.6 * blurred
    assert picture.read_bytes().startswith(b"\x89PNG")
