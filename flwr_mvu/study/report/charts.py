"""The geometry of the report's figures, from 0 to 1 along each axis. The templates draw them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

Curve = Sequence[Sequence[float]]
"""Points of (x, value, low, high)."""
_X, _VALUE, _LOW, _HIGH = range(4)


class PlotAxis(NamedTuple):
    """The range of values that an axis shows."""

    low: float
    high: float

    def position(self, value: float) -> float:
        """Return where a value lies, with 0 at the low end and 1 at the high one."""
        return (value - self.low) / (self.high - self.low or 1)

    def round_values(self, count: int = 5) -> list[float]:
        """Return about so many round values for ticks."""
        values = MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(self.low, self.high)
        return [float(f"{value:.10g}") for value in values if self.low <= value <= self.high]

    def ticks(self) -> list[tuple[float, float]]:
        """Return each tick's position and value."""
        return [(self.position(value), value) for value in self.round_values()]


def line_chart(curves: Mapping[str, Curve], in_percent: bool = False) -> dict[str, Any]:
    """Return each curve's name, line and outline of its band, and the ticks across and up."""
    points = np.array([point for curve in curves.values() for point in curve])
    top = 100 if in_percent else points[:, _HIGH].max()
    bottom = points[:, _LOW].min()
    bottom -= (top - bottom) / 20 + 1e-9
    across = PlotAxis(points[:, _X].min(), points[:, _X].max())
    up = PlotAxis(max(bottom, 0) if in_percent else bottom, top)

    def line(curve: Curve, part: int) -> list[tuple[float, float]]:
        return [(across.position(point[_X]), up.position(point[part])) for point in curve]

    lines = [
        (name, line(curve, _VALUE), line(curve, _LOW) + line(curve[::-1], _HIGH))
        for name, curve in curves.items()
    ]
    return {"lines": lines, "across": across.ticks(), "up": up.ticks()}
