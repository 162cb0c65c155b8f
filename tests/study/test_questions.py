"""A study's node answers every question of its own ServerApp, and no other.

What counts as another question is decided here from the question's JSON, with none of the node's
code: it is any change but to the values of the numbers that docs/proofs.md leaves to the server.
"""

import copy
import json
import random
from dataclasses import dataclass, replace

import numpy as np
import pytest
from flwr.app import Message, RecordDict

from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.flower.records import read_request, to_record, view_arrays, with_request
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries.text import to_text
from flwr_mvu.study import client_app as study_app
from flwr_mvu.study.queries.curves import Curves, LifeTable
from flwr_mvu.study.queries.design import Condition, Variable
from flwr_mvu.study.queries.histograms import Axis, Histograms
from tests.flower.fakes import context
from tests.study.analyses.cohorts import COLUMNS
from tests.study.sites import Federation, client
from tests.study.test_analyses import study

STUDIES = {
    "tables": {
        "old": {"kind": "table", "formula": "~ age", "where": "age >= 50"},
        "groups": {"kind": "table", "formula": "~ log(dose + 1) + stage | died"},
        "curves": {"kind": "kaplan-meier", "formula": "Surv(days, died) ~ stage"},
        "all": {
            "kind": "kaplan-meier",
            "formula": "Surv(years, stage == III) ~ 1",
            "where": "sex == m",
        },
        "risk": {"kind": "prediction", "formula": "ill ~ spline(age) + sex", "where": "dose > 9"},
    },
    "regressions": {
        "odds": {
            "kind": "logistic",
            "formula": "ill ~ spline(age) + sex * relevel(stage, III)",
            "where": "age >= 30 & !is.na(dose) | stage %in% c(I, III)",
        },
        "rates": {"kind": "poisson", "formula": "visits ~ log(dose) + offset(log(years))"},
        "costs": {"kind": "linear", "formula": "log(cost) ~ spline(age, knots = c(40, 60, 80))"},
        "deaths": {"kind": "hazard", "formula": "Surv(entry, days, died) ~ age + sex"},
    },
    "a number": {
        "bill": {
            "kind": "prediction",
            "formula": "cost ~ spline(age, knots = c(40, 60, 130)) + log(dose) + stage",
        }
    },
    "classes": {"stages": {"kind": "prediction", "formula": "stage ~ age + ill"}},
    "a label": None,
}
FREE_LISTS = {"edges", "ends", "offsets", "features", "coefficients", "basis", "bounds", "tails"}
FREE_KNOTS = {"odds steps", "odds result"}
WORDS = [*COLUMNS, "", "id", "<", ">=", "==", "or", "not", "missing", "linear", "logistic", "7"]


@dataclass(frozen=True)
class Question:
    kind: str
    share: str
    fields: list | None
    arrays: dict
    excluded: list
    threshold: float | None = None

    @classmethod
    def of(cls, message):
        request = read_request(message.content)
        arrays = view_arrays(message.content.array_records.get("arrays", {}))
        fields = json.loads(request.question or "null")
        return cls(message.metadata.message_type, request.share, fields, arrays, request.excluded)

    def message(self):
        text = self.fields and json.dumps(self.fields, separators=(",", ":"))
        told = {"share": self.share, "excluded": self.excluded, "threshold": self.threshold}
        content = RecordDict({"arrays": to_record(self.arrays)} if self.kind != "query" else {})
        request = Request(public_seed=1, question=text, **told)
        return Message(with_request(content, request), 7, self.kind)


class Site:
    """A limited node of a study, and the questions that its own server asked in an earlier run."""

    def __init__(self, folder, analyses):
        settings = {"sites": 1, "mvu_rounds": 2, "mvu_adaptive_clip": True}
        if analyses:
            federation = study(folder, analyses, 3000, **settings)
        else:
            federation = Federation(folder, label="cost", **settings)
        self.honest, self.refusals = [], []
        federation.run(self._recording)
        self.planned = sum(federation.reports()[0].values())
        self._config, self._node = federation.config, federation.nodes[0]

    def _recording(self, message, node):
        reply = client(message, node)
        if not read_request(message.content).hello:
            self.honest.append(Question.of(message))
        if reply.has_error():
            self.refusals.append(reply.error.reason)
        return reply

    def ask(self, question, ledger):
        node = self._node | {"mvu-ledger": str(ledger)}
        return client(question.message(), context(run_config=self._config, **node))


@pytest.fixture(scope="module")
def site_of(tmp_path_factory):
    sites = {}

    def site(name):
        if name not in sites:
            sites[name] = Site(tmp_path_factory.mktemp("study"), STUDIES[name])
        return sites[name]

    return site


@pytest.fixture
def refuses(tmp_path, monkeypatch):
    """Return a check that a site with budget left refuses questions, for free and unread."""
    reads, read = [], study_app.site_of
    monkeypatch.setattr(study_app, "site_of", lambda *call: reads.append(1) or read(*call))

    def check(site, questions):
        ledger = tmp_path / "fresh.db"
        reads.clear()
        for question in questions:
            assert site.ask(question, ledger).has_error(), f"{question!r:.3000}"
        assert (reads, reports_in(ledger)) == ([], 0)
        assert not site.ask(site.honest[0], ledger).has_error()
        assert (reads, reports_in(ledger)) == ([1], 1)

    return check


def reports_in(ledger):
    accounts = read_ledger(ledger).values() if ledger.exists() else []
    return sum(entry.reports for account in accounts for entry in account.values())


def places(value, path=()):
    """Yield the path of every value in JSON, with the value."""
    yield path, value
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from places(each, (*path, key))


def is_free(question, path):
    """Tell whether a path leads to numbers that the server may choose."""
    if question.kind == "evaluate":
        has_a_formula = "knots" in question.arrays  # Of the two studies that predict a number.
        is_a_seen_range = path[-2:] in [("target", "low"), ("target", "high")]
        return "edges" in path or (is_a_seen_range and has_a_formula)
    has_free_knots = question.share in FREE_KNOTS and "knots" in path
    return (
        has_free_knots
        or bool({"scale", "has_timing"}.intersection(path))
        or bool(FREE_LISTS.intersection(path))
    )


def with_value(question, path, value):
    fields = parent = copy.deepcopy(question.fields)
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    return replace(question, fields=fields)


def another(rng, value, variables):
    """Return a value of the same sort that means something else."""
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return value + rng.choice([1, 2, 900])
    if isinstance(value, float):
        return rng.choice([value + 1, value - 0.01, float(np.nextafter(value, np.inf))])
    if isinstance(value, str):
        return rng.choice([word for word in WORDS if word != value])
    if isinstance(value, list):
        return rng.choice([value[1:], [*value, value[0]]]) if value else [1, 2, 3]
    if value is None:
        return rng.choice([1.0, *variables[:1]])
    return rng.choice([None, *(each for each in variables if each != value)])


def with_other_settings(rng, question):
    """Change one thing that comes from the settings: a column, a bound, a term, a weight."""
    found = [pair for pair in places(question.fields) if pair[0]]
    variables = [value for _, value in found if isinstance(value, dict) and "low" in value]
    fixed = [(path, value) for path, value in found if not is_free(question, path)]
    for path, value in rng.sample(fixed, min(len(fixed), 40)):
        if value == {}:
            yield with_value(question, path, {"dice": {"low": 0, "high": 1}})
        elif path == (1, "fields", "columns"):
            yield with_value(question, path, value | {"id": {"low": 0, "high": 1}})
        else:
            yield with_value(question, path, another(rng, value, variables))


def with_unsound_numbers(rng, question):
    """Make each list of free numbers longer than any analysis needs, or put in NaN or infinity."""
    free = [(path, value) for path, value in places(question.fields) if is_free(question, path)]
    lists = [(path, value) for path, value in free if isinstance(value, list)]
    for path, value in rng.sample(lists, min(len(lists), 6)):
        if not value or not isinstance(value[0], list):
            last = value[-1] if value and value[-1] > 0 else 1
            yield with_value(question, path, np.linspace(last / 2, last, 800).tolist())
    numbers = [path for path, value in free if isinstance(value, float)]
    for path in rng.sample(numbers, min(len(numbers), 6)):
        yield with_value(question, path, rng.choice([np.nan, np.inf, -np.inf, "NaN", 10**400]))


def with_other_arrays(question):
    arrays = question.arrays
    yield replace(question, arrays=arrays | {"more": np.zeros(3)})
    yield replace(
        question, arrays=arrays | {"more": np.zeros(3)}, excluded=[*question.excluded, "more"]
    )
    yield replace(question, arrays=dict(reversed(arrays.items())))
    for name, array in arrays.items():
        yield replace(question, arrays={key: arrays[key] for key in arrays if key != name})
        for other in (np.tile(array, 2), array[None], array * np.nan, array.astype(np.longdouble)):
            yield replace(question, arrays=arrays | {name: other})
    if question.kind == "train":
        yield replace(question, excluded=[])
        yield replace(question, excluded=[*question.excluded, "bias"])
        yield replace(question, threshold=0.5)


def other_questions(rng, honest):
    last = {question.share: question for question in honest}
    for question in last.values():
        for share in [*sorted(last.keys() - {question.share}), "statistics ranges"]:
            yield replace(question, share=share)
        if question.fields:
            yield replace(question, kind="evaluate" if question.kind == "query" else "query")
            yield from with_other_settings(rng, question)
            yield from with_unsound_numbers(rng, question)
        if question.arrays:
            yield from with_other_arrays(question)


@pytest.mark.parametrize("name", STUDIES)
def test_every_question_of_the_studys_own_server_is_answered(name, site_of, tmp_path):
    site = site_of(name)
    assert (site.refusals, len(site.honest)) == ([], site.planned)
    for question in {each.share: each for each in site.honest}.values():
        assert not site.ask(question, tmp_path / "fresh.db").has_error()


@pytest.mark.parametrize("name", STUDIES)
def test_no_question_that_the_settings_do_not_imply_is_answered(name, site_of, refuses):
    site = site_of(name)
    questions = list(other_questions(random.Random(0), site.honest))
    assert len(questions) > 80
    refuses(site, questions)


def query_message(share, query):
    return Question("query", share, json.loads(to_text(query)), {}, [])


def test_another_column_among_other_persons_is_refused(site_of, refuses):
    young, illness = Condition("<", "age", 30), Axis(Variable("ill", 0, 1, 2))
    query = Histograms(young, (), (illness,))
    refuses(site_of("tables"), [query_message(f"old {s}", query) for s in ("ranges", "result")])


def test_curves_with_half_a_million_levels_are_refused(site_of, refuses):
    levels = tuple(np.base_repr(number, 32) + "z" for number in range(500_000))
    question = query_message(
        "curves result", Curves(LifeTable("days", "died", (9.0,)), Condition())
    )
    question.fields[1]["fields"]["survival"] |= {"group": "stage", "levels": levels}
    assert len(read_request(question.message().content).question) < 2**22  # It is read whole.
    refuses(site_of("tables"), [question])


def test_no_number_reaches_past_a_declared_bound(site_of, refuses):
    """A value outside its bounds must count as the nearer one."""
    site = site_of("tables")
    [curves] = [each for each in site.honest if each.share == "curves result"]
    refuses(site, [with_value(curves, (1, "fields", "survival", "ends"), [100.0, 36501.0])])


def test_a_prediction_keeps_its_declared_knots_and_its_labels_bounds(site_of, refuses):
    site = site_of("a number")
    training, evaluation = site.honest[-2:]
    knots = training.arrays["knots"].copy()
    knots[1] += 1
    moved = replace(training, arrays=training.arrays | {"knots": knots})
    refuses(site, [moved, with_value(evaluation, (1, "fields", "measures", "target", "high"), 2e7)])
