"""A study's own ClientApp as a target. Its file has one person of five extreme rows, or not."""

import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Message, MessageType, RecordDict

from experiments.auditing.faults import PER_ROW
from experiments.auditing.targets import FIRST, NOISE_FAULTS, AuditTarget, BlackBox, payload_of
from flwr_mvu import Budget, LocalGrid
from flwr_mvu.accounting.budget import TIGHT
from flwr_mvu.flower.records import with_request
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
_OTHER_ROWS = "id,x,days,died\n1,0.5,9,0\n2,-1,4,1\n3,0,7,1\n"
_CANARY_ROWS = "4,-1000,100,0\n" * 5
_ORDINARY_PERSONS = 5000
_REHEARSAL_NOISE = 10.0
_FOLDER = tempfile.TemporaryDirectory()
_EPSILON_BY_FINGERPRINT: dict[bytes, float] = {}
"""The epsilon in the run config that gives each mechanism."""


@dataclass(frozen=True)
class StudyTarget(AuditTarget):
    """One report of an analysis's last stage. `name` is its kind, and `budget` the study's."""

    formula: str = ""

    @property
    def direction(self) -> np.ndarray:
        """The unit vector along what the canary adds to the sum."""
        contribution = _canarys_contribution(self.name, self.formula)
        return contribution / np.linalg.norm(contribution)

    def mechanism_for(self, epsilon: float) -> Mechanism:
        """Return the last stage's mechanism in a study of this epsilon."""
        config = _run_config(self.name, self.formula, epsilon)
        plan = Study.from_config(config).plan(study_settings(config))
        mechanism = plan.for_share(_SHARE).mechanism
        _EPSILON_BY_FINGERPRINT[mechanism.fingerprint] = epsilon
        return mechanism

    def node(self, mechanism: Mechanism) -> BlackBox:
        """Return a site of the study whose run config gives this mechanism."""
        epsilon = _EPSILON_BY_FINGERPRINT[mechanism.fingerprint]
        config = _run_config(self.name, self.formula, epsilon)
        question = to_text(_last_query(self.name, self.formula))
        request = Request(public_seed=1, question=question, share=_SHARE)

        def ask(sign: int) -> bytes:
            folder = _site_file(has_canary=sign == FIRST).parent
            grid = LocalGrid(app, 1, config | {"data": str(folder)})  # Each has a fresh budget.
            [node] = grid.get_node_ids()
            message = Message(with_request(RecordDict(), request), node, MessageType.QUERY)
            [reply] = grid.send_and_receive([message])
            return payload_of(reply)

        return ask


def _run_config(kind: str, formula: str, epsilon: float = 1) -> dict[str, Any]:
    return {
        **{f"columns.{name}": text for name, text in _COLUMNS.items()},
        "person": "id",
        "analyses.main.kind": kind,
        "analyses.main.formula": formula,
        "mvu-epsilon": epsilon,
    }


def _site_file(*, has_canary: bool) -> Path:
    """Return a site's file, which is alone in its folder."""
    path = Path(_FOLDER.name, "with" if has_canary else "without", "site.csv")
    if not path.exists():
        path.parent.mkdir()
        path.write_text(_OTHER_ROWS + _CANARY_ROWS if has_canary else _OTHER_ROWS)
    return path


@cache
def _last_query(kind: str, formula: str) -> Any:
    """Return the query that ends the analysis of ordinary persons."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=_ORDINARY_PERSONS)
    days = rng.uniform(0, 10, _ORDINARY_PERSONS)
    died = rng.logistic(size=_ORDINARY_PERSONS) < -x
    table: dict[str, Any] = {"x": x, "days": days, "died": died.astype(float)}
    rehearsal = Rehearsal(lambda _: _REHEARSAL_NOISE, table, np.arange(_ORDINARY_PERSONS), rng)
    queries = []

    def ask(query: Any, *rest: Any) -> Any:
        queries.append(query)
        return rehearsal(query, *rest)

    [analysis] = Study.from_config(_run_config(kind, formula)).analyses
    run_analysis(ask, AnalysisResult(analysis))  # type: ignore[arg-type]
    return queries[-1]


@cache
def _canarys_contribution(kind: str, formula: str) -> np.ndarray:
    """Return what the canary adds to the last query's sum."""
    study = Study.from_config(_run_config(kind, formula))
    query = _last_query(kind, formula)

    def total(*, has_canary: bool) -> np.ndarray:
        site = read_site(FileSettings(_site_file(has_canary=has_canary)), study)
        return query.total_by_person(site.cells_of, site.persons)

    return total(has_canary=True) - total(has_canary=False)


def _target(kind: str, formula: str, epsilon: float) -> StudyTarget:
    return StudyTarget(
        kind,
        Budget(epsilon, accountant=TIGHT),
        dimension=_last_query(kind, formula).dimension,
        options={"name": DISCRETE},
        faults=(*NOISE_FAULTS, PER_ROW),
        formula=formula,
    )


_TARGETS = (
    _target("table", "~ x | died", epsilon=9.5),
    _target("kaplan-meier", "Surv(days, died) ~ 1", epsilon=8.5),
    _target("hazard", "Surv(days, died) ~ x", epsilon=30),
)
STUDY_TARGETS = {target.name: target for target in _TARGETS}
