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


class Case(NamedTuple):
    table: pd.DataFrame
    """With the columns `person` and `site`."""
    label: str
    columns: dict[str, str]

    def write(self, folder: Path, suffix: str = ".csv") -> None:
        for site, rows in self.table.groupby("site"):
            rows.drop(columns="site").to_csv(folder / f"site-{site}{suffix}", index=False)


def _packaged(package: str, path: str) -> pd.DataFrame:
    return pd.read_csv(str(distribution(package).locate_file(f"{package}/{path}")))


def _yes_or_no(truths: pd.Series) -> np.ndarray:
    return np.where(truths, "yes", "no")


def dealt(table: pd.DataFrame, sites: int) -> pd.DataFrame:
    """Each row is a person, and the sites take turns."""
    return table.assign(person=range(len(table)), site=np.arange(len(table)) % sites + 1)


def rand() -> Case:
    source = _packaged("statsmodels", "datasets/randhie/src/randhie.csv")
    table = source[list(_RAND_NAMES)].rename(columns=_RAND_NAMES)
    for old, new in {
        "binexp": "any_spending",
        "child": "child",
        "idp": "individual_deductible",
    }.items():
        table[new] = _yes_or_no(source[old] == 1)
    table["sex"] = np.where(source["female"] == 1, "female", "male")
    states = [source[f"hlth{letter}"] == 1 for letter in "gfp"]
    table["health"] = np.select(states, ["good", "fair", "poor"], "excellent")
    return Case(table, "any_spending", app_config(bundled("strategies") / "study", [])["columns"])


def write_rand() -> None:
    """Write the files that the package carries."""
    rand().write(RAND, ".csv.xz")


def rand_rare() -> Case:
    """The label is a year among the 5% with the highest spending."""
    table, label, columns = rand()
    table[label] = _yes_or_no(table["spending"] > table["spending"].quantile(0.95))
    return Case(table, label, columns)


def affairs() -> Case:
    """Fair's (1978) survey of 6,366 married women."""
    table = dealt(_packaged("statsmodels", "datasets/fair/fair.csv"), 3)
    table["affairs"] = _yes_or_no(table["affairs"] > 0)
    columns = {
        "affairs": "no, yes",
        "rate_marriage": "1 to 5",
        "age": "15 to 50",
        "educ": "9 to 20",
    }
    columns |= {"yrs_married": "0 to 25", "children": "0 to 6", "religious": "1 to 4"}
    return Case(
        table,
        "affairs",
        columns | dict.fromkeys(["occupation", "occupation_husb"], "1, 2, 3, 4, 5, 6"),
    )


def diamonds(label: str) -> Case:
    """ggplot2's 53,940 diamonds. Each stands for a person."""
    columns = {"price": "0 to 20000", "carat": "0 to 5", "depth": "40 to 80", "table": "40 to 100"}
    columns |= {"cut": "Fair, Good, Very Good, Premium, Ideal", "color": "D, E, F, G, H, I, J"}
    columns |= {"clarity": "I1, SI2, SI1, VS2, VS1, VVS2, VVS1, IF"}
    columns |= dict.fromkeys("xyz", "0 to 11")
    return Case(dealt(_packaged("plotnine", "data/diamonds.csv"), 5), label, columns)


CASES: dict[str, Callable[[], Case]] = {
    "RAND, any spending": rand,
    "RAND, top 5% of spending": rand_rare,
    "Affairs": affairs,
    "Diamonds, price": lambda: diamonds("price"),
    "Diamonds, cut": lambda: diamonds("cut"),
}
