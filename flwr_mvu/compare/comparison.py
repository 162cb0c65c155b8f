"""The results of a comparison: as a table, as a CSV file and as a plot."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from flwr_mvu.compare.csv_file import would_lose_results, write_csv
from flwr_mvu.compare.rows import Row
from flwr_mvu.compare.summary import Setting, choose_metric, meanings_of_epsilon, settings_of
from flwr_mvu.files import PathLike
from flwr_mvu.outputs import set_aside
from flwr_mvu.progress import printable, say
from flwr_mvu.reports.terminal import paragraph

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CSV_NAME = "compare.csv"
PLOT_NAME = "compare.png"
_SMALL = 0.01
_LARGE = 1000
"""A mean between these two is shown with four decimals."""
_NOT_PRIVATE = (
    "A comparison is not private: it uses the same records many times, and its baseline has no "
    "noise. Run it on public or made-up data only."
)


class Comparison:
    """The rows of a comparison, with their table and their plot.

    Parameters
    ----------
    rows : sequence of Row
        One for each run. A row has its `run` (`mechanism`, `epsilon` and `repeat`), the app's last
        `metrics`, `bytes_up`, `bytes_down`, `seconds`, and the `guarantee` with the epsilon that
        was `spent`. A run that has failed has an `error`.
    metric : str, optional
        The metric that the table and the plot show. By default it is the most like an accuracy.

    Raises
    ------
    ValueError
        If the finished runs have no such metric.

    Examples
    --------
    >>> from flwr_mvu.compare import Comparison, Row, Run
    >>> row = Row(Run("mvu", epsilon=3.0), {"loss": 0.3, "test-accuracy": 0.9})
    >>> Comparison([row]).metric
    'test-accuracy'
    """

    def __init__(self, rows: Sequence[Row], metric: str | None = None) -> None:
        self.rows = list(rows)
        self.finished = [row for row in rows if not row.error]
        self.failed = [row for row in rows if row.error]
        self.metric = choose_metric(self.finished, metric) if self.finished else ""

    def show(self) -> None:
        """Print the mean and the spread of each setting, what epsilon means, and each failure."""
        if self.finished:
            self._show_table()
        dropped = sum(row.dropped for row in self.finished)
        if dropped:
            paragraph(f"Warning: {dropped:,} train replies were errors, and were left out.")

        runs_by_cause: dict[str, list[str]] = {}
        for row in self.failed:
            runs_by_cause.setdefault(row.error, []).append(str(row.run))
        for cause, runs in runs_by_cause.items():
            paragraph(f"FAILED: {'; '.join(runs)}.", indent="  ")
            for line in cause.splitlines():
                print(f"  {printable(line)}")
        paragraph(_NOT_PRIVATE)

    def figure(self) -> "Figure":
        """Return the plot of the metric against epsilon and against bytes."""
        from flwr_mvu.compare.plot import draw

        if not self.finished:
            raise ValueError("No run has finished, so there is nothing to plot. Call show().")
        return draw(self.finished, self.metric)

    def save(self, folder: PathLike) -> None:
        """Write compare.csv and compare.png into `folder`.

        Earlier ones are moved into a new folder beside them, unless all their results are kept.
        """
        from flwr_mvu.plots import save_figure

        csv_path = Path(folder, CSV_NAME)
        plot_path = Path(folder, PLOT_NAME)
        if would_lose_results(self.rows, csv_path):
            set_aside(csv_path, plot_path)
            say(f"The earlier {CSV_NAME} had other runs. It is kept in {folder}/earlier-*.")
        write_csv(self.rows, csv_path)
        if self.finished:
            save_figure(self.figure(), plot_path)

    def _show_table(self) -> None:
        """Print plain columns, which no terminal's width can fold and a notebook shows as well."""
        headings = ["mechanism", "epsilon", "spent", printable(self.metric), "runs"]
        lines = [[*headings, "bytes up", "bytes down", "seconds"]]
        lines += map(_cells, settings_of(self.finished, self.metric))
        name_width, *widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for name, *cells in lines:
            print(name.ljust(name_width), *map(str.rjust, cells, widths), sep="  ")

        legend = (
            "The table has means over the runs, ± the standard deviation of one run. Bytes are "
            "those of one node in a whole run."
        )
        paragraph(" ".join([*meanings_of_epsilon(self.finished), legend]))


def _cells(setting: Setting) -> list[str]:
    style = ".4f" if _SMALL < abs(setting.mean) < _LARGE else ".3g"
    score = format(setting.mean, style)
    if setting.deviation is not None:
        score += f" ± {setting.deviation:{style}}"
    return [
        printable(setting.mechanism),
        f"{setting.epsilon:g}",
        f"{setting.spent:.4g}",
        score,
        str(len(setting.rows)),
        f"{setting.mean_of('bytes_up'):,.0f}",
        f"{setting.mean_of('bytes_down'):,.0f}",
        f"{setting.mean_of('seconds'):.1f}",
    ]
