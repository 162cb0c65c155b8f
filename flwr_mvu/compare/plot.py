"""The plot of a comparison: its metric against epsilon, against the upload and against all bytes.

The upload has a panel of its own, as a model that goes down whole can hide it in the sum.
"""

import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from flwr_mvu.compare.rows import Row
from flwr_mvu.compare.summary import Setting, meanings_of_epsilon, settings_of
from flwr_mvu.plots import new_figure
from flwr_mvu.progress import printable

_Style = dict[str, Any]
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
"""People who are colour-blind can tell these apart."""
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_BASELINE_COLOUR = "0.35"
_PANEL_INCHES = (4.0, 4.2)
_TITLE_WIDTH = 120
_SPREAD = 0.035
"""Rivals at one epsilon stand this far apart, relative to it, so that no bar hides another."""
_MARGIN = 1.6
_MARKER_AREAS = (20, 110)
"""At the smallest epsilon and at the largest."""
_FEW_DECADES = 100


def draw(rows: Sequence[Row], metric: str) -> Figure:
    """Return the figure of finished rows. A bar is one standard deviation over the repeats."""
    settings = settings_of(rows, metric)
    private = [setting for setting in settings if not setting.is_baseline]
    names = dict.fromkeys(setting.mechanism for setting in private)
    styles = {
        name: {"color": colour, "marker": marker}
        for name, colour, marker in zip(names, cycle(_COLOURS), cycle(_MARKERS))
    }

    figure, panels = new_figure(rows=1, columns=3, size=_PANEL_INCHES)
    epsilon_axes, upload_axes, traffic_axes = panels
    for axes in panels:
        axes.grid(alpha=0.25)
    for axes in (upload_axes, traffic_axes):
        axes.sharey(epsilon_axes)
    _draw_by_epsilon(epsilon_axes, private, styles)
    _draw_by_bytes(upload_axes, private, styles, ["bytes_up"])
    _draw_by_bytes(traffic_axes, private, styles, ["bytes_up", "bytes_down"])
    for baseline in settings:
        if baseline.is_baseline:
            for axes in panels:
                _draw_baseline(axes, baseline)

    epsilon_axes.set(xlabel="epsilon (smaller is more private)", ylabel=_as_text(metric))
    upload_axes.set(xlabel="one node's upload (a larger mark is a larger epsilon)")
    traffic_axes.set(xlabel="one node's upload and download")
    handles, labels = epsilon_axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
    titles = [textwrap.fill(_as_text(text), _TITLE_WIDTH) for text in meanings_of_epsilon(rows)]
    figure.suptitle("\n".join(titles), fontsize="medium")
    return figure


def _draw_by_epsilon(axes: Axes, settings: list[Setting], styles: dict[str, _Style]) -> None:
    for place, (name, style) in enumerate(styles.items()):
        own = [setting for setting in settings if setting.mechanism == name]
        shift = (1 + _SPREAD) ** (place - (len(styles) - 1) / 2)
        axes.errorbar(
            [setting.epsilon * shift for setting in own],
            [setting.mean for setting in own],
            yerr=[setting.deviation or 0 for setting in own],
            capsize=2,
            label=_as_text(name),
            **style,
        )
    epsilons = sorted({setting.epsilon for setting in settings})
    if epsilons:
        axes.set(xscale="log", xlim=(epsilons[0] / _MARGIN, epsilons[-1] * _MARGIN))
    axes.set_xticks(epsilons, [f"{epsilon:g}" for epsilon in epsilons])
    axes.set_xticks([], minor=True)


def _draw_by_bytes(
    axes: Axes, settings: list[Setting], styles: dict[str, _Style], fields: list[str]
) -> None:
    """Draw each setting at the sum of these fields of its rows."""
    if not settings:
        axes.set_xticks([])
        return
    epsilons = sorted({setting.epsilon for setting in settings})
    smallest, largest = _MARKER_AREAS
    growth = (largest - smallest) / max(len(epsilons) - 1, 1)
    all_sizes = []
    for name, style in styles.items():
        own = [setting for setting in settings if setting.mechanism == name]
        sizes = [sum(map(setting.mean_of, fields)) for setting in own]
        means = [setting.mean for setting in own]
        areas = [largest - growth * epsilons[::-1].index(setting.epsilon) for setting in own]
        axes.plot(sizes, means, color=style["color"], linewidth=0.8, alpha=0.5)
        axes.scatter(sizes, means, areas, facecolors="none", linewidths=1.5, **style)
        all_sizes += sizes

    left = min(all_sizes) / _MARGIN
    right = max(all_sizes) * _MARGIN
    axes.set(xscale="log", xlim=(left, right))
    steps = (1, 2, 5) if right / left < _FEW_DECADES else (1,)
    axes.xaxis.set_major_locator(LogLocator(subs=steps))
    axes.xaxis.set_major_formatter(EngFormatter(unit="B"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.tick_params(axis="x", labelsize="small")


def _draw_baseline(axes: Axes, baseline: Setting) -> None:
    axes.axhline(baseline.mean, color=_BASELINE_COLOUR, linestyle="--", label="no noise")
    if baseline.deviation:
        low = baseline.mean - baseline.deviation
        high = baseline.mean + baseline.deviation
        axes.axhspan(low, high, color=_BASELINE_COLOUR, alpha=0.12, linewidth=0)


def _as_text(name: str) -> str:
    """Return a name that matplotlib does not read as mathematics."""
    return printable(name).replace("$", r"\$")
