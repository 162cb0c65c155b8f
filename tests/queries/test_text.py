"""The one encoding of a question, and the migration of those that checkpoints hold."""

import json

import pytest

from flwr_mvu import Category, Number, Vector
from flwr_mvu.queries.outputs import OutputsScoring
from flwr_mvu.queries.scoring import Measures, Scoring
from flwr_mvu.queries.statistics import Columns
from flwr_mvu.queries.text import read_query, to_text, upgraded

KINDS = (Columns, Scoring, OutputsScoring)
DICE = {"dice": Number(0, 1)}
COLUMNS = {"age": Number(0, 110, 11), "ward": Category(["a", 2, True]), "x": Vector(3, 1)}
OUTPUTS = {"ill": Category([0, 1]), "kg": Number(0, 200)}
STORED = {
    '[1, [["age", "Number", 0.0, 110.0, 11], ["ward", "Category", ["a", 2, true]], '
    '["x", "Vector", 3, 1.0]]]': Columns(COLUMNS, False),
    "[1, [null, {}, [2, 3], [0.0, 1.5]]]": Scoring(Measures(), (2, 3), (0.0, 1.5), False),
    '[1, [[["no", "yes"]], {}, [2], [0.0]]]': Scoring(
        Measures(Category(["no", "yes"])), (2,), (0.0,), False
    ),
    '[1, [[0.0, 9.0, 0], {"dice": [0.0, 1.0, 0]}, [], [0.0]]]': Scoring(
        Measures(Number(0, 9), DICE), (), (0.0,), False
    ),
    '[3, [[["ill", [[0, 1]]], ["kg", [0.0, 200.0, 0]]], {"dice": [0.0, 1.0, 0]}, '
    "[[0.0], [0.0, 1.0]]]]": OutputsScoring(
        Measures(None, DICE), (), (), False, OUTPUTS, ((0.0,), (0.0, 1.0))
    ),
}


@pytest.mark.parametrize("query", STORED.values())
def test_a_query_comes_back_from_its_text(query):
    text = to_text(query)
    assert read_query(text, KINDS) == query
    assert to_text(read_query(text, KINDS)) == upgraded(text) == text


@pytest.mark.parametrize(("stored", "query"), STORED.items())
def test_a_stored_question_is_the_same_question(stored, query):
    assert read_query(stored, KINDS) == query
    assert upgraded(stored) == to_text(query)


def test_the_text_that_checkpoints_hash_does_not_change():
    assert to_text(Columns({"age": Number(0, 110)}, False)) == (
        '[2, {"kind": "Columns", "fields": {"columns": {"age": '
        '{"low": 0.0, "high": 110.0, "bins": 0}}}}]'
    )


@pytest.mark.parametrize("text", [*STORED, *map(to_text, STORED.values())])
def test_only_the_given_kinds_are_built(text):
    others = set(KINDS) - {type(read_query(text, KINDS))}
    with pytest.raises(ValueError, match="does not answer"):
        read_query(text, others)


@pytest.mark.parametrize("own", [False, True])
def test_a_text_has_no_say_in_whether_a_payload_is_a_unit(own):
    version, body = json.loads(to_text(Columns(COLUMNS, own)))
    body["fields"]["counts_itself"] = not own
    assert read_query(json.dumps([version, body]), KINDS, counts_itself=own).counts_itself is own


@pytest.mark.parametrize(
    ("kind", "fields", "cause"),
    [
        ("Columns", {"columns": {name: {"size": 2**20, "norm": 1} for name in "ab"}}, "limit"),
        ("Columns", {"columns": {}}, "from 1 to"),
        ("Columns", {"columns": {"a": {"low": 1, "high": 0}}}, "low must be below high"),
        ("Columns", {}, "'columns': Field required"),
        ("Scoring", {"measures": {}, "classes": [10**9], "edges": []}, "number of classes"),
        (
            "OutputsScoring",
            {"measures": {}, "classes": [9], "edges": [], "outputs": {}, "edges_of_each": []},
            "a target for each",
        ),
    ],
)
def test_an_unsound_question_is_refused_with_its_cause(kind, fields, cause):
    with pytest.raises(ValueError, match=cause):
        read_query(json.dumps([2, {"kind": kind, "fields": fields}]), KINDS)


@pytest.mark.parametrize(
    "text", ["", "[]", "[4, {}]", "[1, []]", "[2, 0]", "[3, 0]", "[" * 10**5], ids=len
)
def test_any_other_text_raises_value_error(text):
    with pytest.raises(ValueError, match="damaged or unknown"):
        read_query(text, KINDS)
    with pytest.raises(ValueError, match="damaged or unknown"):
        upgraded(text)
