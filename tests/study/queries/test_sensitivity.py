"""Whatever a server puts in an analysis's queries, a person adds their own part alone."""

import json
import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from flwr_mvu.queries.estimates import NoisySum
from flwr_mvu.queries.text import read_query, to_text
from flwr_mvu.study.analyses.rehearsal import Rehearsal
from flwr_mvu.study.queries.curves import Curves
from flwr_mvu.study.queries.histograms import Histograms
from flwr_mvu.study.queries.regression import SITE_SLOT, Scores
from tests.study.analyses.cohorts import ANALYSES, analysed, cohort

CAUSES = [
    ("kaplan-meier", "Surv(days, stage == II) ~ sex"),
    ("hazard", "Surv(days, visits > 1) ~ age"),
]


def queries_of(kind, formula, monkeypatch):
    seen = []
    answer = Rehearsal.__call__
    monkeypatch.setattr(Rehearsal, "__call__", lambda *a: seen.append(a[1]) or answer(*a))
    analysed(cohort(np.random.default_rng(0)), kind, formula, where="age > 30 | sex == m")
    return seen[1], seen[-1]


def lie(rng, value, chance):
    if isinstance(value, dict):
        return {name: lie(rng, each, chance) for name, each in value.items()}
    if isinstance(value, list):
        return [lie(rng, each, chance) for each in value]
    if isinstance(value, float) and rng.random() < chance:
        return value * rng.choice([0, -1, 1e-300, 1e3, 1e17, 1e300, np.inf, np.nan])
    return value


def total(query, table):
    columns = {name: table[name].to_numpy() for name in table} | {SITE_SLOT: np.full(len(table), 7)}
    return query.total_by_person(columns.__getitem__, pd.factorize(table["person"])[0])


@pytest.mark.parametrize(("kind", "formula"), [*ANALYSES.items(), *CAUSES])
def test_a_person_moves_the_sum_by_their_own_part(kind, formula, monkeypatch):
    queries = queries_of(kind, formula, monkeypatch)
    rng = random.Random(0)
    moves = []
    monkeypatch.setattr("flwr_mvu.queries.query._PIECE_NUMBERS", 2000)  # Persons span pieces.
    others = cohort(np.random.default_rng(1), 40, rows=4)
    for _ in range(120):
        text = json.dumps(
            lie(rng, json.loads(to_text(rng.choice(queries))), rng.choice([0.002, 0.01, 0.05]))
        )
        try:
            query = read_query(text, [Histograms, Curves, Scores])
        except ValueError:
            continue
        own = others.sample(rng.choice([1, 3, 150]), replace=True, random_state=len(moves))
        own = own.assign(
            person=-1, **{rng.choice([*others][:-1]): rng.choice([1e300, -np.inf, np.nan, 1.0])}
        )
        places = np.argsort(
            [*range(len(others)), *sorted(rng.choices(range(len(others)), k=len(own)))],
            kind="stable",
        )
        move = total(query, pd.concat([others, own]).iloc[places]) - total(query, others)
        assert move == pytest.approx(total(query, own), rel=0, abs=1e-12)
        moves.append(np.linalg.norm(move))
    assert (len(moves) > 40, 0.8 < max(moves) <= 1 + 1e-12) == (True, True)


def test_a_tail_counts_each_person_once_at_most(monkeypatch):
    _, query = queries_of("linear", "cost ~ age + sex + years", monkeypatch)
    query = replace(query, tails=((60.0, 4.0), (1.0, 0.25)))
    table = cohort(np.random.default_rng(1), 5).assign(
        person=[0, 1, 2, 2, 3], age=[60, 77, 110, 110, 60], years=[1, 1, 1, 1, 50], sex=1.0
    )
    tails = query.estimate(NoisySum(total(query, table), 1.0, 1)).tails
    assert tails.values == pytest.approx([0.5 + 1, 1], abs=1e-6)
