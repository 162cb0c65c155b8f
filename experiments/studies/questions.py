"""Regressions on real tables. The defaults were chosen on `TUNING`, and `HELD_BACK` came after."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments.studies.public import r_table
from experiments.studies.tables import rand
from flwr_mvu.study.settings.columns import declared_column

_NO_YES = "no, yes"
_BIT = "0, 1"


class ResearchQuestion(NamedTuple):
    """One regression on a public table."""

    table: str
    kind: str
    formula: str
    columns: dict[str, str]
    """Generous bounds, as a study would write them without seeing the data."""
    person: str = ""
    """The column with the persons' ids. Without it, each row is a person."""

    def frame(self) -> pd.DataFrame:
        """Return the complete rows, with each category as its index, and a `person` from 0."""
        table = rand().table if self.table == "RAND" else r_table(self.table)
        table = table.rename(columns=lambda name: name.replace(".", "_"))
        cells = {"person": table[self.person] if self.person else range(len(table))}
        for name, text in self.columns.items():
            column = declared_column(name, text)
            indices = {value: index for index, value in enumerate(column.values)}
            cells[name] = table[name].astype(str).map(indices) if indices else table[name]
        frame = pd.DataFrame(cells).dropna().sort_values("person", kind="stable")
        frame = frame.astype(dict.fromkeys(self.columns, float))
        _, persons = np.unique(frame["person"], return_inverse=True)
        return frame.assign(person=persons)


_WILMS = {"rel": _BIT, "histol": "1, 2", "stage": "1, 2, 3, 4", "age": "0 to 300"}
_FLCHAIN = {"death": _BIT, "age": "0 to 120", "sex": "F, M", "kappa": "0 to 100"}
TUNING = {
    "Wilms tumour, relapse": ResearchQuestion(
        "survival::nwtco", "logistic", "rel ~ histol + stage + age", _WILMS
    ),
    "Wilms tumour, time to relapse": ResearchQuestion(
        "survival::nwtco",
        "hazard",
        "Surv(edrel, rel) ~ histol + stage + age",
        _WILMS | {"edrel": "0 to 10000"},
    ),
    "Light chains, time to death": ResearchQuestion(
        "survival::flchain",
        "hazard",
        "Surv(futime, death) ~ age + sex + log(kappa) + creatinine",
        _FLCHAIN | {"futime": "0 to 7300", "creatinine": "0 to 30"},
    ),
    "Breast cancer, time to death": ResearchQuestion(
        "survival::rotterdam",
        "hazard",
        "Surv(dtime, death) ~ age + size + nodes + hormon",
        {
            "dtime": "0 to 10000",
            "death": _BIT,
            "age": "18 to 110",
            "size": "<=20, 20-50, >50",
            "nodes": "0 to 100",
            "hormon": _BIT,
        },
    ),
    "Light chains, death": ResearchQuestion(
        "survival::flchain",
        "logistic",
        "death ~ age + sex + kappa + mgus",
        _FLCHAIN | {"mgus": _BIT},
    ),
    "Wages, 1988": ResearchQuestion(
        "AER::CPS1988",
        "linear",
        "wage ~ education + experience + ethnicity + smsa + parttime",
        {
            "wage": "0 to 100000",
            "education": "0 to 25",
            "experience": "-10 to 80",
            "ethnicity": "cauc, afam",
            "smsa": _NO_YES,
            "parttime": _NO_YES,
        },
    ),
    "Visits of the elderly": ResearchQuestion(
        "AER::NMES1988",
        "poisson",
        "visits ~ health + chronic + gender + insurance",
        {
            "visits": "0 to 365",
            "health": "average, poor, excellent",
            "chronic": "0 to 20",
            "gender": "female, male",
            "insurance": _NO_YES,
        },
    ),
    "RAND, spending by year": ResearchQuestion(
        "RAND",
        "linear",
        "spending ~ coinsurance + age + sex + chronic_diseases",
        {
            "spending": "0 to 1e6",
            "coinsurance": "0 to 100",
            "age": "0 to 100",
            "sex": "male, female",
            "chronic_diseases": "0 to 100",
        },
        person="person",
    ),
    "Birth weight": ResearchQuestion(
        "wooldridge::bwght2",
        "linear",
        "bwght ~ mage + npvis + male + meduc + mwhte",
        {
            "bwght": "0 to 10000",
            "mage": "0 to 100",
            "npvis": "0 to 100",
            "male": _BIT,
            "meduc": "0 to 30",
            "mwhte": _BIT,
        },
    ),
    "Hospital stays of the elderly": ResearchQuestion(
        "AER::NMES1988",
        "poisson",
        "hospital ~ chronic + age + gender + school + insurance",
        {
            "hospital": "0 to 100",
            "chronic": "0 to 20",
            "age": "0 to 12",
            "gender": "female, male",
            "school": "0 to 30",
            "insurance": _NO_YES,
        },
    ),
    "Mortgages denied": ResearchQuestion(
        "AER::HMDA",
        "logistic",
        "deny ~ lvrat + afam + single + unemp + phist",
        {
            "deny": _NO_YES,
            "lvrat": "0 to 5",
            "afam": _NO_YES,
            "single": _NO_YES,
            "unemp": "0 to 50",
            "phist": _NO_YES,
        },
    ),
}
HELD_BACK = {
    "Gammopathy, time to death": ResearchQuestion(
        "survival::mgus2",
        "hazard",
        "Surv(futime, death) ~ age + sex + hgb + mspike",
        {
            "futime": "0 to 600",
            "death": _BIT,
            "age": "0 to 120",
            "sex": "F, M",
            "hgb": "0 to 30",
            "mspike": "0 to 10",
        },
    ),
    "Fatty liver, time to death": ResearchQuestion(
        "survival::nafld1",
        "hazard",
        "Surv(futime, status) ~ age + male + bmi",
        {
            "futime": "0 to 10000",
            "status": _BIT,
            "age": "0 to 120",
            "male": _BIT,
            "bmi": "5 to 150",
        },
    ),
    "Quitting smoking, weight gain": ResearchQuestion(
        "causaldata::nhefs",
        "linear",
        "wt82_71 ~ qsmk + sex + age + smokeintensity + wt71",
        {
            "wt82_71": "-100 to 100",
            "qsmk": _BIT,
            "sex": _BIT,
            "age": "0 to 120",
            "smokeintensity": "0 to 200",
            "wt71": "20 to 300",
        },
    ),
    "Health insurance": ResearchQuestion(
        "AER::HealthInsurance",
        "logistic",
        "insurance ~ age + gender + married + selfemp + family",
        {
            "insurance": _NO_YES,
            "age": "0 to 120",
            "gender": "female, male",
            "married": _NO_YES,
            "selfemp": _NO_YES,
            "family": "0 to 50",
        },
    ),
    "German visits by year": ResearchQuestion(
        "COUNT::rwm5yr",
        "poisson",
        "docvis ~ age + female + outwork + married + educ",
        {
            "docvis": "0 to 365",
            "age": "0 to 120",
            "female": _BIT,
            "outwork": _BIT,
            "married": _BIT,
            "educ": "0 to 30",
        },
        person="id",
    ),
    "Australian visits": ResearchQuestion(
        "AER::DoctorVisits",
        "poisson",
        "visits ~ gender + age + illness + health + private",
        {
            "visits": "0 to 100",
            "gender": "male, female",
            "age": "0 to 1.2",
            "illness": "0 to 20",
            "health": "0 to 12",
            "private": _NO_YES,
        },
    ),
    "Smoking bans": ResearchQuestion(
        "AER::SmokeBan",
        "logistic",
        "smoker ~ ban + age + afam + hispanic + gender",
        {
            "smoker": _NO_YES,
            "ban": _NO_YES,
            "age": "0 to 120",
            "afam": _NO_YES,
            "hispanic": _NO_YES,
            "gender": "male, female",
        },
    ),
    "Diamonds, price": ResearchQuestion(
        "ggplot2::diamonds",
        "linear",
        "price ~ carat + cut",
        {"price": "0 to 1e6", "carat": "0 to 50", "cut": "Ideal, Premium, Very Good, Good, Fair"},
    ),
}
QUESTIONS = TUNING | HELD_BACK
