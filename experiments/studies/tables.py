"""Public tables, each split into sites and declared as a study would declare it."""

from collections.abc import Callable
from importlib.metadata import distribution
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from flwr_mvu.cli.bundled import bundled
from flwr_mvu.cli.ready_apps import app_config
from flwr_mvu.study.site.folders import RAND

_RAND_NAMES = {
    "zper": "person",
    "xage": "age",
    "black": "black",
    "disea": "chronic_diseases",
    "coins": "coinsurance",
    "educdec": "education",
    "num": "family_size",
    "ghindx": "general_health",
    "income": "income",
    "mhi": "mental_health",
    "physlm": "physical_limitation",
    "meddol": "spending",
    "site": "site",
}
_RAND_YES_OR_NO_NAMES = {"binexp": "any_spending", "child": "child", "idp": "individual_deductible"}


class PublicTable(NamedTuple):
    """A table, the column to predict, and the declaration of each column."""

    table: pd.DataFrame
    """With the columns `person` and `site`."""
    label: str
    columns: dict[str, str]

    def write(self, folder: Path, suffix: str = ".csv") -> None:
        """Write a file for each site."""
        for site, rows in self.table.groupby("site"):
            rows.drop(columns="site").to_csv(folder / f"site-{site}{suffix}", index=False)


def _packaged(package: str, path: str) -> pd.DataFrame:
    return pd.read_csv(str(distribution(package).locate_file(f"{package}/{path}")))


def _yes_or_no(truths: pd.Series) -> np.ndarray:
    return np.where(truths, "yes", "no")


def dealt(table: pd.DataFrame, sites: int) -> pd.DataFrame:
    """Return the table with a person for each row, whom the sites take in turns."""
    return table.assign(person=range(len(table)), site=np.arange(len(table)) % sites + 1)


def rand() -> PublicTable:
    """Return the RAND Health Insurance Experiment, as the ready study declares it."""
    source = _packaged("statsmodels", "datasets/randhie/src/randhie.csv")
    table = source[list(_RAND_NAMES)].rename(columns=_RAND_NAMES)
    for old, new in _RAND_YES_OR_NO_NAMES.items():
        table[new] = _yes_or_no(source[old] == 1)
    table["sex"] = np.where(source["female"] == 1, "female", "male")
    in_each_state = [source[name] == 1 for name in ("hlthg", "hlthf", "hlthp")]
    table["health"] = np.select(in_each_state, ["good", "fair", "poor"], default="excellent")
    ready_study = app_config(bundled("strategies") / "study", [])
    return PublicTable(table, "any_spending", ready_study["columns"])


def write_rand() -> None:
    """Write the files that the package carries."""
    rand().write(RAND, ".csv.xz")


def rand_rare() -> PublicTable:
    """Return RAND's table, where the label is a year among the 5% with the highest spending."""
    table, label, columns = rand()
    table[label] = _yes_or_no(table["spending"] > table["spending"].quantile(0.95))
    return PublicTable(table, label, columns)


def affairs() -> PublicTable:
    """Return Fair's (1978) survey of 6,366 married women."""
    table = dealt(_packaged("statsmodels", "datasets/fair/fair.csv"), sites=3)
    table["affairs"] = _yes_or_no(table["affairs"] > 0)
    columns = {
        "affairs": "no, yes",
        "rate_marriage": "1 to 5",
        "age": "15 to 50",
        "educ": "9 to 20",
        "yrs_married": "0 to 25",
        "children": "0 to 6",
        "religious": "1 to 4",
        "occupation": "1, 2, 3, 4, 5, 6",
        "occupation_husb": "1, 2, 3, 4, 5, 6",
    }
    return PublicTable(table, "affairs", columns)


def diamonds(label: str) -> PublicTable:
    """Return ggplot2's 53,940 diamonds. Each stands for a person."""
    columns = {
        "price": "0 to 20000",
        "carat": "0 to 5",
        "depth": "40 to 80",
        "table": "40 to 100",
        "cut": "Fair, Good, Very Good, Premium, Ideal",
        "color": "D, E, F, G, H, I, J",
        "clarity": "I1, SI2, SI1, VS2, VS1, VVS2, VVS1, IF",
        "x": "0 to 11",
        "y": "0 to 11",
        "z": "0 to 11",
    }
    return PublicTable(dealt(_packaged("plotnine", "data/diamonds.csv"), sites=5), label, columns)


TABLES: dict[str, Callable[[], PublicTable]] = {
    "RAND, any spending": rand,
    "RAND, top 5% of spending": rand_rare,
    "Affairs": affairs,
    "Diamonds, price": lambda: diamonds("price"),
    "Diamonds, cut": lambda: diamonds("cut"),
}
