"""The figures and the plot of regressions.csv, each beside its target."""

from collections.abc import Iterator, Sequence
from operator import itemgetter
from statistics import median

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import binom

from experiments.support.results import RESULTS, Row, column, grouped, legend_below

_LEAST_COVERAGE = 0.92
_FAMILY_WISE_LEVEL = 0.01
_RARE = 0.05
_FEW_FITS = 20
"""The plot leaves out the coverage of fewer printed fits than this."""


def figures(rows: Sequence[Row]) -> Iterator[str]:
    """Yield a line for each figure."""
    yield "For each size and epsilon (targets: covered at least 93%, null rejected at most 6%):"
    for (persons, epsilon), cell in grouped(rows, "persons", "epsilon").items():
        held_back = [row for row in cell if row["held_back"]]
        common = [row for row in cell if row["rarest_category"] >= _RARE]
        yield (
            f"  {persons:,} at {epsilon:g}: printed {_share(cell, 'printed', 'runs')}, with all "
            f"terms and no category under 5% {_share(common, 'with_all_terms', 'runs')}, covered "
            f"{_share(cell, 'covered', 'intervals')}, held back "
            f"{_share(held_back, 'covered', 'intervals')}, intercepts "
            f"{_share(cell, 'intercepts_covered', 'intercepts')}, null rejected "
            f"{_share(cell, 'nulls_rejected', 'nulls')}"
        )
    yield "  (Targets at epsilon 3, with no category under 5%: 95% printed at 5,000, 70% at 2,000.)"
    for keys in (["question"], ["question", "persons", "epsilon"]):
        yield _lowest_coverage(rows, keys)
    worst = min(rows, key=lambda row: _chance(row, "worst_term_covered", "worst_term_intervals"))
    yield (
        f"The worst single term: {worst['worst_term']} of {_place(worst)}, "
        f"{_share([worst], 'worst_term_covered', 'worst_term_intervals')}"
    )
    yield from _widths([row for row in rows if row["width"] != ""])
    agreed = [abs(row["plan_printed"] - row["printed"] / row["runs"]) <= 0.25 for row in rows]
    yield f"plan's share of printed fits is within 25 points in {sum(agreed)} of {len(rows)} cases"
    for lever in ("persons", "epsilon"):
        printed = _share(rows, f"{lever}_printed", f"{lever}_followed")
        yield f"With the {lever} that a withheld fit names, printed: {printed}"


def plot(rows: Sequence[Row]) -> None:
    """Draw regressions.png: each question's printed fits, their coverage and their widths."""
    names = list(dict.fromkeys(column(sorted(rows, key=itemgetter("held_back")), "question")))
    figure = Figure(figsize=(12, 7), layout="constrained")
    printed, covered, widths = figure.subplots(1, 3, sharey=True)
    markers = {5000: "o", 2000: "s", 1000: "^"}
    for (persons, epsilon), cell in grouped(rows, "persons", "epsilon").items():
        style = {"marker": markers[persons], "color": "C0" if epsilon > 1 else "C1"}
        label = f"{persons:,} persons, epsilon {epsilon:g}"
        _dots(printed, names, cell, "printed", "runs", label=label, **style)
        enough = [row for row in cell if row["printed"] >= _FEW_FITS]
        _dots(covered, names, enough, "covered", "intervals", **style)
    for row in rows:
        if row["width"] != "":
            place = names.index(row["question"])
            terms = _term_widths(row)
            widths.plot(terms, [place] * len(terms), "|", color="C0", alpha=0.6)
            widths.plot(row["width"], place, "o", color="C0")

    printed.set(xlabel="Fits printed (%)", title="Tuned on (above), held back (below)")
    printed.set_yticks(range(len(names)), names)
    printed.invert_yaxis()
    covered.set(xlabel="Printed intervals that cover (%)")
    covered.axvline(95, color="black", linewidth=0.8)
    widths.set(xscale="log", xlabel="Width over the pooled fit's (terms, median)")
    widths.set_title("5,000 persons, epsilon 3")
    widths.set_xticks([1, 1.5, 2, 3, 5], ["1", "1.5", "2", "3", "5"])
    widths.set_xticks([], minor=True)
    tuned = len({row["question"] for row in rows if not row["held_back"]})
    for axes in figure.axes:
        axes.axhline(tuned - 0.5, color="grey", linestyle=":")
        axes.grid(alpha=0.3)
    legend_below(figure, columns=3)
    figure.savefig(RESULTS / "regressions.png", dpi=100)


def _dots(
    axes: Axes, names: list[str], rows: list[Row], part: str, whole: str, **style: str
) -> None:
    shares = [100 * row[part] / row[whole] for row in rows]
    places = [names.index(row["question"]) for row in rows]
    [line] = axes.plot(shares, places, linestyle="", fillstyle="none")
    line.set(**style)


def _share(rows: Sequence[Row], part: str, whole: str) -> str:
    total = sum(column(rows, whole))
    return f"{sum(column(rows, part)) / total:.1%} of {total:,}" if total else "none"


def _chance(row: Row, part: str, whole: str) -> float:
    """Return the chance of so few, if each interval covered at `_LEAST_COVERAGE` by itself."""
    return float(binom.cdf(row[part], row[whole], _LEAST_COVERAGE))


def _place(row: Row) -> str:
    return f"{row['question']}, {row['persons']:,} at {row['epsilon']:g}"


def _lowest_coverage(rows: Sequence[Row], keys: list[str]) -> str:
    """Test each group of rows against `_LEAST_COVERAGE`, with Bonferroni's correction."""
    groups = grouped([row for row in rows if row["intervals"]], *keys)
    chances = {}
    for name, group in groups.items():
        totals = {key: sum(column(group, key)) for key in ("covered", "intervals")}
        chances[name] = _chance(totals, "covered", "intervals")
    failures = sum(chance < _FAMILY_WISE_LEVEL / len(groups) for chance in chances.values())
    nearest = min(chances, key=chances.__getitem__)
    return (
        f"By {', '.join(keys)}: {failures} of {len(groups)} are significantly under 92% (target: "
        f"none). The nearest is {', '.join(map(str, nearest))}, with "
        f"{_share(groups[nearest], 'covered', 'intervals')}"
    )


def _term_widths(row: Row) -> list[float]:
    return [float(width) for width in row["term_widths"].split()]


def _widths(rows: Sequence[Row]) -> Iterator[str]:
    for (is_held_back,), half in grouped(rows, "held_back").items():
        terms = [width for row in half for width in _term_widths(row)]
        yield (
            f"Median width, {'held back (target: 1.45)' if is_held_back else 'tuned on'}: "
            f"{median(column(half, 'width')):.2f} over questions, {median(terms):.2f} over terms"
        )
    near = sum(abs(row["plan"] - 1) <= 0.3 for row in rows)
    yield f"plan is within 30% of the width for {near} of {len(rows)} questions"
    distance = max(column(rows, "errors_from_the_peer"))
    yield f"With next to no noise, at most {distance:.2f} standard errors from the peer"
