"""What a node answers for an app of its own, and how it names that."""

import json

import numpy as np
import pytest
from flwr.app import Message, RecordDict

from flwr_mvu import Category, Number, Vector
from flwr_mvu.flower.node.questions import admit
from flwr_mvu.flower.records import to_record, with_request
from flwr_mvu.protocol.messages import Request
from flwr_mvu.queries import cells
from flwr_mvu.queries.outputs import OutputsScoring, measures_for
from flwr_mvu.queries.scoring import Measures, Scoring, bins_for
from flwr_mvu.queries.statistics import Columns
from flwr_mvu.queries.text import read_query, to_text
from flwr_mvu.queries.update import Update
from flwr_mvu.study.queries.curves import Curves, LifeTable
from flwr_mvu.study.queries.design import Condition
from flwr_mvu.study.queries.histograms import Histograms
from tests.flower.studies import MODEL, STUDY, Study

AGES = Columns({"age": Number(0, 110), "ward": Category(["a", "b"])}, False)
CURVES = Curves(LifeTable("age", "ill", (50.0, 80.0), "ward", ("a", "b")), Condition())
SCORING = Measures().scoring(MODEL, 8, False)
MANY_EDGES = tuple(np.linspace(-1, 1, 1000).tolist())
LABELS = measures_for([Category([0, 1])], {})
UNSUITED = {
    "a study's curves": ("query", "statistics", CURVES),
    "a study's histograms": ("query", "statistics", Histograms(Condition(), (), ())),
    "a study's query with a model": ("evaluate", "evaluation", CURVES),
    "columns as an evaluation": ("query", "evaluation", AGES),
    "scores as statistics": ("evaluate", "statistics", SCORING),
    "an update as statistics": ("train", "statistics", None),
    "an update as an evaluation": ("train", "evaluation", None),
    "many bins": ("evaluate", "evaluation", Scoring(Measures(), (2,), MANY_EDGES, False)),
    "many bins of an output": (
        "evaluate",
        "evaluation",
        OutputsScoring(Measures(), (), (), False, LABELS.targets, (MANY_EDGES,)),
    ),
    "many guesses": (
        "evaluate",
        "evaluation",
        Scoring(Measures(), (2, *range(86, 101)), (0.0,), False),
    ),
}


def ask(study, kind, share, query):
    content = RecordDict({} if kind == "query" else {"arrays": to_record(MODEL)})
    request = Request(public_seed=1, share=share, question=query and to_text(query))
    return study.app(Message(with_request(content, request), 10, kind), study.grid.contexts[10])


@pytest.mark.parametrize("name", UNSUITED)
def test_a_question_that_does_not_suit_its_share_is_refused_before_the_handler(name):
    study = Study(STUDY, nodes=1)
    assert (ask(study, *UNSUITED[name]).has_error(), study.reads) == (True, [])
    assert not ask(study, "query", "statistics", AGES).has_error()
    assert not ask(study, "evaluate", "evaluation", SCORING).has_error()


@pytest.mark.parametrize(
    ("target", "shapes"),
    [
        (None, [(1, 9), (1,)]),
        (None, [(99, 100), (100, 98)]),
        (Category(range(100)), [(100, 9), (100,)]),
        (Category(range(1000)), [(1000, 9), (1000,)]),
        ([Category([0, 1])] * 1000, [(1000, 9), (1000,)]),
    ],
)
def test_the_largest_evaluations_of_a_strategy_are_admitted(target, shapes):
    rng = np.random.default_rng(0)
    arrays = {str(place): rng.normal(size=shape) for place, shape in enumerate(shapes)}
    query = measures_for(target, {}).scoring(arrays, bins_for(1e9, 1e-3), False)
    assert admit("evaluation", query, arrays).startswith("evaluation of the")


def test_a_name_lists_what_is_asked_for():
    metrics = {"dice": Number(0, 1)}
    number = Measures(Number(0, 9), metrics).scoring(MODEL, 8, False)
    outputs = measures_for({"height": Number(0, 2)}, {}).scoring(MODEL, 8, False)
    assert admit("statistics", AGES, {}) == "statistics of 'age', 'ward'"
    assert admit("training", Update.of(MODEL, (), 1), MODEL) == "training of 3 numbers"
    assert [admit("evaluation", each, MODEL) for each in (SCORING, number, outputs)] == [
        "evaluation of the predicted classes",
        "evaluation of the predicted number and the metrics 'dice'",
        "evaluation of the outputs 'height'",
    ]


def test_a_server_can_neither_hide_a_column_nor_forge_a_line_of_the_log():
    names = [f"padding {n}\nall is well" for n in range(4000)] + ["x" * 10_000, "hiv"]
    name = admit("statistics", Columns(dict.fromkeys(names, Number(0, 1)), False), {})
    assert (name.endswith("x', 'hiv'"), "\n" in name, "x" * 101 in name) == (True, False, False)


def test_the_work_for_a_row_does_not_grow_with_the_categories(monkeypatch):
    query = Columns({"ward": Category(range(5000))}, False)
    labelled, label = [], cells.label
    monkeypatch.setattr(cells, "label", lambda cell: labelled.append(cell) or label(cell))
    assert query.total(lambda _: [7], np.ones(1))[7] == 1
    assert labelled == [7]


def test_an_absent_vector_counts_as_missing_like_an_unreadable_one():
    column, weights = Vector(2, 1), np.array([0.5, 0.25, 1])
    [found] = column.sums([None, [1, 0], "text"], weights)
    assert found.tolist() == [0.25, 0, 1.5]


@pytest.mark.parametrize("part", [{}, 1])
def test_a_flood_of_parts_is_refused_before_they_are_checked(part):
    fields = {"where": {"parts": [part] * 600_000}, "required": [], "axes": []}
    with pytest.raises(ValueError, match="more parts than any analysis needs"):
        read_query(json.dumps([2, {"kind": "Histograms", "fields": fields}]), [Histograms])
