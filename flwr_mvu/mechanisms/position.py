"""One position from each person, under metric DP, with estimates of their mean and of a map.

"Positions" in docs/proofs.md proves the bound.
"""

import math
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flwr_mvu import checks
from flwr_mvu.mechanisms.scalar import ScalarMechanism
from flwr_mvu.mechanisms.steps.deconvolution import Deconvolution, Parts
from flwr_mvu.mechanisms.steps.geometric import MAX_EPSILON, GeometricTable
from flwr_mvu.mechanisms.steps.missing import complete_numbers

MAX_CELLS = 256
"""Along each side of a map."""
_MARGIN = 2
"""In scales of the noise, which are 1 / epsilon. It keeps outsiders off the map's edge."""
_PARTS_IN_A_SCALE = 2
"""A map is estimated in parts of cells, of which this many span one scale of the noise."""
_POINTS_IN_A_PART = 8
_MOST_SCALES = MAX_EPSILON - 1000
"""Along a side of the area. It leaves room for the margins."""
_EPSILON_RANGE = (1e-9, 1e9)
_EPSILON_PER_KM_RANGE = (1e-3, 1e3)
_MAX_LATITUDE = 85
_FULL_TURN = 360
_LEAST_KM_IN_A_DEGREE_NORTH = 110.57
_KM_IN_A_DEGREE_OF_THE_EQUATOR = 111.31


class Position(NamedTuple):
    """Two coordinates, or two arrays of them. In degrees, they are longitude and latitude."""

    east: Any
    north: Any


class CountMap(NamedTuple):
    """The estimated people in each cell, from south to north and west to east, and outside."""

    east_edges: np.ndarray
    north_edges: np.ndarray
    counts: np.ndarray
    outside: float


@dataclass(frozen=True)
class PositionMechanism:
    """Turns each position into two private letters, which hide it among the places nearby.

    The pure epsilon between two places is at most `epsilon_per_unit` times their Manhattan
    distance: the distance east plus the distance north. Devices and the server must build the
    mechanism from the same arguments, which you choose without looking at the data.

    The letters cover the area and a margin of `2 / epsilon_per_unit` around it. A position beyond
    that counts as the nearest one that they cover.

    With `degrees`, the distance east is measured at a latitude of the area, also for places beyond
    it, and never across the meridian that is opposite its middle.

    Parameters
    ----------
    epsilon_per_unit : float
        The pure epsilon between two places at distance 1. Times a side of the area, it must be at
        most 24,000. Below 96, a position takes two bytes, and else four.
    east, north : tuple of two floats
        The area's lowest and highest coordinate on each axis, both in one unit such as km.
    degrees : bool
        Whether `east` is longitude and `north` is latitude. The unit of distance is then the km,
        and `epsilon_per_unit` is from 0.001 to 1,000. The area must lie within 85 degrees of the
        equator. Give one that crosses the date line as, for example, `east=(179.5, 180.5)`.

    Examples
    --------
    >>> from flwr_mvu import PositionMechanism
    >>> city = PositionMechanism(1.0, east=(13.05, 13.78), north=(52.3, 52.75), degrees=True)
    >>> city.encode(east=13.38, north=52.52).nbytes
    2
    """

    epsilon_per_unit: float
    _: KW_ONLY
    east: tuple[float, float]
    north: tuple[float, float]
    degrees: bool = False

    def __post_init__(self) -> None:
        epsilon = checks.number("epsilon_per_unit", self.epsilon_per_unit, *_EPSILON_RANGE)
        object.__setattr__(self, "epsilon_per_unit", epsilon)
        object.__setattr__(self, "east", _checked_ends("east", self.east))
        object.__setattr__(self, "north", _checked_ends("north", self.north))
        if checks.flag("degrees", self.degrees):
            checks.number("epsilon_per_unit", epsilon, *_EPSILON_PER_KM_RANGE)
            for longitude in self.east:
                checks.number("A longitude in east", longitude, -_FULL_TURN, _FULL_TURN)
            for latitude in self.north:
                checks.number("A latitude in north", latitude, -_MAX_LATITUDE, _MAX_LATITUDE)
        for axis in self._axes:
            axis.check_size()

    @property
    def max_deviation(self) -> Position:
        """A bound on the standard deviation of one decoded position, on each axis in its unit."""
        return Position(*(math.sqrt(axis.scalar.max_variance) for axis in self._axes))

    def encode(self, *, east: ArrayLike, north: ArrayLike) -> np.ndarray:
        """Return two private letters for each position, with fresh noise.

        Parameters
        ----------
        east, north : array_like
            The coordinates, in one shape. The epsilons of one person's positions add up.

        Returns
        -------
        ndarray
            Whole numbers as uint8 or uint16, with a further last axis of length 2.

        Raises
        ------
        ValueError
            If a coordinate is missing or infinite, or with `degrees` is off the globe.
        """
        eastings = complete_numbers("east", east)
        northings = complete_numbers("north", north)
        if eastings.shape != northings.shape:
            raise ValueError(
                f"east and north must have one shape, not {eastings.shape} and {northings.shape}."
            )
        if self.degrees:
            _check_on_the_globe(eastings, northings)
            turns = np.rint((eastings - sum(self.east) / 2) / _FULL_TURN)
            eastings = eastings - _FULL_TURN * turns
        east_axis, north_axis = self._axes
        letters = [east_axis.scalar.encode(eastings), north_axis.scalar.encode(northings)]
        return np.stack(letters, axis=-1)

    def decode(self, letters: ArrayLike) -> Position:
        """Return the unbiased estimate of each position, as the arrays `east` and `north`.

        Parameters
        ----------
        letters : array_like
            Pairs of letters from `encode`.
        """
        pairs: np.ma.MaskedArray = np.ma.asarray(letters)
        if pairs.shape[-1:] != (2,) or pairs.size == 0:
            raise ValueError(
                f"letters must be one or more pairs from encode(), not of shape {pairs.shape}."
            )
        east_axis, north_axis = self._axes
        eastings = east_axis.scalar.decode(pairs[..., 0])
        northings = north_axis.scalar.decode(pairs[..., 1])
        return Position(eastings, northings)

    def mean(self, letters: ArrayLike) -> Position:
        """Return the unbiased estimate of the mean position, as the numbers `east` and `north`.

        Its standard error is at most `max_deviation` over the root of the number of positions.
        Someone beyond the margin counts as at its outer edge.

        Parameters
        ----------
        letters : array_like
            Pairs of letters from `encode`.

        Examples
        --------
        >>> from flwr_mvu import PositionMechanism
        >>> city = PositionMechanism(1.0, east=(0, 50), north=(0, 50))
        >>> mean = city.mean(city.encode(east=[12] * 1000, north=[50] * 1000))
        >>> round(mean.east), round(mean.north)
        (12, 50)
        """
        return Position(*(float(each.mean()) for each in self.decode(letters)))

    def counts(self, letters: ArrayLike, *, columns: int = 50, rows: int = 50) -> CountMap:
        """Return a map of how many people are in each cell of the area, with the blur undone.

        The counts are not negative. They are not unbiased: a spot that is narrower than the noise
        comes out wider and lower, the more so the fewer people report.

        Parameters
        ----------
        letters : array_like
            Pairs of letters from `encode`.
        columns, rows : int
            The cells from west to east, and from south to north. Each is from 1 to 256.

        Returns
        -------
        CountMap
            A named tuple. Its `east_edges`, `north_edges` and `counts` are the arguments of
            matplotlib's `pcolormesh`, and `outside` counts the people who are in no cell.

        Examples
        --------
        >>> from flwr_mvu import PositionMechanism
        >>> city = PositionMechanism(1.0, east=(0, 20), north=(0, 10))
        >>> letters = city.encode(east=[15] * 5000 + [90] * 3000, north=[5] * 8000)
        >>> estimate = city.counts(letters, columns=2, rows=1)
        >>> (estimate.counts / 1000).round(), round(estimate.outside / 1000)
        (array([[0., 5.]]), 3)
        """
        columns = checks.integer("columns", columns, 1, MAX_CELLS)
        rows = checks.integer("rows", rows, 1, MAX_CELLS)
        reported = self.decode(letters)
        east_axis, north_axis = self._axes
        deconvolution = Deconvolution(down=north_axis.parts(rows), across=east_axis.parts(columns))
        counts = deconvolution.counts(down=reported.north.ravel(), across=reported.east.ravel())
        return CountMap(
            east_edges=np.linspace(*self.east, columns + 1),
            north_edges=np.linspace(*self.north, rows + 1),
            counts=counts,
            outside=max(float(reported.east.size - counts.sum()), 0.0),
        )

    @cached_property
    def _axes(self) -> tuple["_Axis", "_Axis"]:
        """The axes east and north. A degree counts as the fewest km that it has in the area."""
        east_unit = 1.0
        north_unit = 1.0
        if self.degrees:
            furthest_latitude = math.radians(max(map(abs, self.north)))
            east_unit = _KM_IN_A_DEGREE_OF_THE_EQUATOR * math.cos(furthest_latitude)
            north_unit = _LEAST_KM_IN_A_DEGREE_NORTH
        east_axis = _Axis(*self.east, epsilon_per_unit=self.epsilon_per_unit * east_unit)
        north_axis = _Axis(*self.north, epsilon_per_unit=self.epsilon_per_unit * north_unit)
        return east_axis, north_axis


@dataclass(frozen=True)
class _Axis:
    """One side of the area, in the unit of its own coordinate."""

    low: float
    high: float
    epsilon_per_unit: float

    @property
    def margin(self) -> float:
        return _MARGIN / self.epsilon_per_unit

    @property
    def scales(self) -> float:
        """The side's length, in scales of the noise."""
        return (self.high - self.low) * self.epsilon_per_unit

    @cached_property
    def scalar(self) -> ScalarMechanism:
        return ScalarMechanism.for_distance(
            self.epsilon_per_unit, low=self.low - self.margin, high=self.high + self.margin
        )

    def check_size(self) -> None:
        if self.scales > _MOST_SCALES:
            raise ValueError(
                f"epsilon_per_unit times a side of the area is {self.scales:,.0f}, and can be at "
                f"most {_MOST_SCALES:,}. Check its unit, or take a smaller area."
            )

    def parts(self, cells: int) -> Parts:
        """Cut the margins, and each of `cells` cells, into parts.

        The first and the last part have no width. They hold all who are beyond the margin.
        """
        scalar = self.scalar
        table = scalar.table
        assert isinstance(table, GeometricTable)
        in_a_cell = min(math.ceil(_PARTS_IN_A_SCALE * self.scales / cells), MAX_CELLS // cells)
        in_a_margin = _PARTS_IN_A_SCALE * _MARGIN
        below = np.linspace(scalar.low, self.low, in_a_margin + 1)[:-1]
        within = np.linspace(self.low, self.high, cells * in_a_cell + 1)
        above = np.linspace(self.high, scalar.high, in_a_margin + 1)[1:]
        width = scalar.high - scalar.low
        edges = (np.r_[scalar.low, below, within, above, scalar.high] - scalar.low) / width

        # A part's reports are the levels up to its upper edge. The last level is a part of its own.
        last_levels = np.minimum(np.floor(edges[1:-1] * table.steps), table.steps - 1)
        offsets = (np.arange(_POINTS_IN_A_PART) + 0.5) / _POINTS_IN_A_PART
        points = edges[:-1, None] + np.diff(edges)[:, None] * offsets
        at_most = table.chance_of_at_most(last_levels, points[..., None]).mean(axis=1)
        blur = np.diff(at_most, prepend=0, append=1).clip(min=0)
        bins = scalar.low + width * (last_levels + 0.5) / table.steps
        outer_parts = in_a_margin + 1
        return Parts(np.r_[-np.inf, bins, np.inf], blur, slice(outer_parts, -outer_parts), cells)


def _checked_ends(name: str, ends: Any) -> tuple[float, float]:
    if np.shape(ends) != (2,):
        raise ValueError(f"{name} must be the area's lowest and highest coordinate, not {ends!r}.")
    low, high = (checks.number(name, end) for end in ends)
    if low >= high:
        raise ValueError(
            f"{name} must have its lower end first, not {low:g} and {high:g}. For longitudes "
            "across the date line, add 360 to the second."
        )
    return low, high


def _check_on_the_globe(longitudes: np.ndarray, latitudes: np.ndarray) -> None:
    if (np.abs(longitudes) > _FULL_TURN).any() or (np.abs(latitudes) > _FULL_TURN / 4).any():
        raise ValueError(
            "east must hold longitudes from -360 to 360, and north latitudes from -90 to 90. Give "
            "both in degrees, and leave out any code for a missing value."
        )
