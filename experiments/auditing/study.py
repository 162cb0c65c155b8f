"""A study's own ClientApp as a target. Its file has one person of five extreme rows, or not."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Context, Message, MessageType, RecordDict

from experiments.auditing.targets import FAULTS, PER_ROW, Target
from experiments.training.whole_app import OneProcess
from flwr_mvu import Budget
from flwr_mvu.accounting.budget import TIGHT
from flwr_mvu.flower.records import with_request
from flwr_mvu.flower.simulation import note_strategy
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import DISCRETE
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.text import to_text
from flwr_mvu.study.analyses.interface import AnalysisResult
from flwr_mvu.study.analyses.rehearsal import Rehearsal
from flwr_mvu.study.analyses.running import run_analysis
from flwr_mvu.study.client_app import app
from flwr_mvu.study.reader.source import FileSettings
from flwr_mvu.study.settings.study import Study, study_settings
from flwr_mvu.study.site.table import read_site

_SHARE = "main result"
_COLUMNS = {"x": "-1000 to 1000", "days": "0 to 100", "died": "0, 1"}
_OTHERS, _CANARY = "id,x,days,died\n1,0.5,9,0\n2,-1,4,1\n3,0,7,1\n", "4,-1000,100,0\n" * 5
_FOLDER = tempfile.TemporaryDirectory()
_EPSILONS: dict[bytes, float] = {}
"""Of the run config that gives a mechanism, by its fingerprint."""


def _config(kind: str, formula: str, epsilon: float) -> dict[str, Any]:
    config = {f"columns.{name}": text for name, text in _COLUMNS.items()} | {"person": "id"}
    return config | {
        "analyses.main.kind": kind,
        "analyses.main.formula": formula,
        "mvu-epsilon": epsilon,
    }


def _file(has_canary: bool) -> Path:
    """Return a site's file, which is alone in its folder."""
    path = Path(_FOLDER.name, str(has_canary), "site.csv")
    if not path.exists():
        path.parent.mkdir()
        path.write_text(_OTHERS + _CANARY * has_canary)
    return path


@cache
def _last_question(kind: str, formula: str) -> tuple[Any, np.ndarray]:
    """Return the query that ends the analysis of ordinary persons, and what the canary adds."""
    study, random, asked = (
        Study.from_config(_config(kind, formula, 1)),
        np.random.default_rng(0),
        [],
    )
    table: dict[str, Any] = {"x": random.normal(size=5000), "days": random.uniform(0, 10, 5000)}
    table["died"] = 1.0 * (random.logistic(size=5000) < -table["x"])
    rehearsal = Rehearsal(lambda _: 10.0, table, np.arange(5000), random)

    def ask(query: Any, *rest: Any) -> Any:
        asked.append(query)
        return rehearsal(query, *rest)

    run_analysis(ask, AnalysisResult(study.analyses[0]))  # type: ignore[arg-type]
    sites = (read_site(FileSettings(_file(each)), study) for each in (True, False))
    with_it, without = (asked[-1].total_by_person(s.cells_of, s.persons) for s in sites)
    return asked[-1], with_it - without


@dataclass(frozen=True)
class StudyTarget(Target):
    """One report of an analysis's last stage. `budget` is the whole study's."""

    formula: str = ""

    @property
    def direction(self) -> np.ndarray:
        return (move := _last_question(self.name, self.formula)[1]) / np.linalg.norm(move)

    def built(self, epsilon: float) -> Mechanism:
        config = _config(self.name, self.formula, epsilon)
        plan = Study.from_config(config).plan(study_settings(config))
        _EPSILONS[(mechanism := plan.for_share(_SHARE).mechanism).fingerprint] = epsilon
        return mechanism

    def node(self, mechanism: Mechanism) -> Callable[[int], bytes]:
        config = _config(self.name, self.formula, _EPSILONS[mechanism.fingerprint])
        question = to_text(_last_question(self.name, self.formula)[0])
        OneProcess(app, config, 0)  # It lets this process make messages.
        note_strategy()  # The node is simulated, so each of the many asks has a fresh budget.

        def ask(sign: int) -> bytes:
            content = with_request(
                RecordDict(), Request(public_seed=1, question=question, share=_SHARE)
            )
            own: Any = {"partition-id": 0, "num-partitions": 1}
            run_config = config | {"data": str(_file(sign > 0).parent)}
            context = Context(1, 1, own, RecordDict(), run_config)
            reply = app(Message(content, 1, MessageType.QUERY), context)
            if reply.has_error():
                raise RuntimeError(f"The node refused: {reply.error.reason}")
            return bytes(reply.content["mvu"]["payloads"][0])  # type: ignore[index, arg-type]

        return ask


def _target(kind: str, formula: str, epsilon: float) -> StudyTarget:
    faults, dimension = (*FAULTS[:2], PER_ROW), _last_question(kind, formula)[0].dimension
    found = StudyTarget(
        kind, Budget(epsilon, accountant=TIGHT), dimension, {"name": DISCRETE}, True, faults
    )
    return replace(found, formula=formula)


STUDY_TARGETS = {
    each.name: each
    for each in (
        _target("table", "~ x | died", 9.5),
        _target("kaplan-meier", "Surv(days, died) ~ 1", 8.5),
        _target("hazard", "Surv(days, died) ~ x", 30),
    )
}
