"""No record changes another's batch, side or person, and no id's value decides a reply."""

import datetime
import io
import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from flwr_mvu import MVUMod, example_gradients_reply, split_by_id
from flwr_mvu.accounting.ledger import read_ledger
from flwr_mvu.check.node_side import DryRun, Trial
from flwr_mvu.check.verdicts import Verdicts
from flwr_mvu.per_example import UnsupportedAppError
from flwr_mvu.per_example.batches import batch_of
from flwr_mvu.per_example.ids import LONG_NUMBERS, LOOK_LIKE_POSITIONS, id_text
from flwr_mvu.per_example.persons import MERGED, has_merged_ids, person_numbers
from tests.flower.fakes import context, request

ROWS = [1.0] * 6
CELLS = st.one_of(
    st.from_regex(r" ?[+-]?0{0,3}[0-9]{1,3}(\.[05]?)?([eE]-?[0-9]{1,3})? ?", fullmatch=True),
    st.integers(0, 300).map(lambda offset: str(2**60 + offset)),
    st.integers(0, 10**25).map(str),
    st.sampled_from(["True", "false", "TRUE", "NA", "null", "", "inf", "-Infinity", "A1", "-0"]),
)


def column(cells, **options):
    text = "".join(f"{cell},1\n" for cell in ["id", *cells])
    return pd.read_csv(io.StringIO(text), **options)["id"]


def fates(ids, count):
    """Return the batch and the side of the first rows, and which of them share a person."""
    persons = person_numbers(ids, len(ids))[:count]
    held_out = split_by_id(ids=ids, test_size=0.5)[1]
    return (
        [batch_of(each, 1000) for each in ids][:count],
        held_out[held_out < count].tolist(),
        (persons[:, None] == persons).tolist(),
        (persons < 0).tolist(),
    )


@settings(max_examples=80)
@given(cells=st.lists(CELLS, min_size=1, max_size=5), other=CELLS)
def test_an_id_falls_alike_however_pandas_typed_its_column(cells, other):
    expected = fates(cells, len(cells))
    for more in ([], [other], ["A1"], [""], ["0.5"]):
        ids = column(cells + more)
        found = fates(ids, len(cells))
        assert found[:2] == expected[:2]
        # Long numbers that differ may be rounded to one, and `check` then has a finding.
        assert found[2:] == expected[2:] or has_merged_ids(ids)


def test_long_ids_stay_different_persons():
    ids = [str(10**17 + number) for number in range(50)]
    assert len(set(person_numbers([*ids, f"00{ids[0]} "], 51))) == 50
    assert len(set(person_numbers(column(ids), 50))) == 50
    assert not has_merged_ids(ids)
    assert has_merged_ids(column([*ids, ""]))  # One blank cell makes floats of them all.


@pytest.mark.filterwarnings("ignore:Could not infer format")
@pytest.mark.parametrize(
    "cell", ["2024-01-31", "2024/1/31", "20240131", "2024-01-31T08:30", "2024-01-31 08:30:00+02:00"]
)
def test_a_date_falls_alike_whether_or_not_its_column_could_be_parsed(cell):
    parsed, text = (column(cells, parse_dates=["id"]) for cells in ([cell], [cell, "unknown"]))
    assert parsed.dtype.kind == "M" != text.dtype.kind
    assert id_text(parsed[0]) == id_text(text[0]) == id_text(parsed.to_numpy()[0])


def test_spellings_of_one_id_agree_and_other_ids_stay_apart():
    groups = [
        ["0007", 7, 7.0, " 7", np.int64(7), np.float32(7), torch.tensor(7), "7.00", "+7"],
        ["1e3", 1000],
        [True, "True", np.True_],
        [None, "NA", "", np.nan, pd.NA, pd.NaT, np.datetime64("NaT")],
        [datetime.date(2024, 1, 31), np.datetime64("2024-01-31", "ns"), "2024-01-31"],
        [("a", "07"), ("a", 7.0)],
        *([each] for each in ["p7", "p07", "7.5", 2**53 - 1, 2**53 - 2, "2024-13-45"]),
    ]
    texts = [set(map(id_text, group)) for group in groups]
    assert [len(each) for each in texts] == [1] * len(groups)
    assert len(set.union(*texts)) == len(groups)


def dry_run(batches=2, **ids):
    """Return the task after a round, and the handler's error, if any."""
    config = {"mvu-epsilon": 1.0, "mvu-rounds": 4, "mvu-examples": 6, "mvu-batches": batches}
    config["mvu-unit"] = "person" if "persons" in ids else "example"
    errors = [None]

    def handler(message, _):
        try:
            return example_gradients_reply(message, lambda *_: {"w": np.ones(3)}, ROWS, **ids)
        except UnsupportedAppError as error:
            errors.append(error)
            raise

    run = DryRun()
    run.send(lambda *call: MVUMod()(*call, handler), request(), context(run_config=config))
    return run.task, errors[-1]


POSITIONS = {
    "range": lambda: range(6),
    "range from 1": lambda: range(1, 7),
    "RangeIndex": lambda: pd.RangeIndex(6),
    "what a filter leaves": lambda: pd.Series([1, None, 1, 1, 1, 1, 1]).dropna().index,
    "enumerate": lambda: enumerate(ROWS),
    "count": itertools.count,
}


@pytest.mark.parametrize("make", POSITIONS.values(), ids=POSITIONS)
def test_positions_are_refused_by_their_type_before_a_row_is_read(make):
    for name in ("ids", "persons"):
        task, error = dry_run(**{name: make()})
        assert "lasting ids" in str(error)
        assert not task.has_read_rows
    with pytest.raises(UnsupportedAppError, match="lasting ids"):
        split_by_id(ROWS, ids=make())


@pytest.mark.parametrize("splits", [False, True])
def test_a_real_node_tells_the_server_of_positions_and_spends_nothing(splits, tmp_path):
    def handler(message, _):
        rows = split_by_id(ROWS, ids=range(6))[0] if splits else ROWS
        return example_gradients_reply(message, lambda *_: {"w": np.ones(3)}, rows, range(6))

    config = {"mvu-epsilon": 1.0, "mvu-rounds": 4, "mvu-examples": 6, "mvu-batches": 2}
    ledger = tmp_path / "node.db"
    node = context(7, config, mvu_epsilon=1.0, mvu_adjacency="add-remove", mvu_ledger=str(ledger))
    assert "lasting ids" in MVUMod()(request(), node, handler).error.reason
    accounts = read_ledger(ledger).values() if ledger.exists() else []
    assert not any(entry.reports for account in accounts for entry in account.values())


@pytest.mark.parametrize("name", ["ids", "persons"])
def test_with_one_batch_positions_do_no_harm(name):
    task, error = dry_run(1, **{name: range(6)})
    assert (error, task.findings, len(task.outcome.norms)) == (None, {}, 6)


@pytest.mark.parametrize("numbers", ["123456", "123457", "12345A"])
def test_the_values_in_an_index_decide_no_refusal(numbers):
    """pandas may make a RangeIndex of the first, and cannot of the others."""
    index = pd.DataFrame(column(numbers)).set_index("id").index
    assert dry_run(ids=index)[1] is None
    assert dry_run(ids=index.rename(None))[1] is not None


@pytest.mark.parametrize(
    ("ids", "findings"),
    [
        ({"ids": [0, 1, 2, 3, 4, 5]}, [LOOK_LIKE_POSITIONS]),
        ({"ids": np.arange(6)[::-1]}, [LOOK_LIKE_POSITIONS]),
        ({"persons": pd.factorize(pd.Series([*"aabbcd"]))[0]}, [LOOK_LIKE_POSITIONS]),
        ({"persons": ["007", "7", *"abcd"]}, [MERGED]),
        ({"persons": 2**60 + np.arange(6)}, [LONG_NUMBERS]),
        ({"ids": [10**15 + number for number in range(6)]}, [LONG_NUMBERS]),
        ({"ids": [str(2**60 + number) for number in range(6)]}, []),
        ({"persons": 2.0**60 + np.arange(6)}, [MERGED, LONG_NUMBERS]),
        ({"persons": ["007", " 007", "", "NA", "b", "c"]}, []),
        ({"ids": [1, 2, 3, 4, 5, 6]}, []),
    ],
)
def test_values_that_may_void_epsilon_are_a_finding_and_no_refusal(ids, findings):
    task, error = dry_run(**ids)
    assert (error, task.has_read_rows) == (None, True)
    assert task.total is not None
    assert list(task.findings.values()) == findings


def test_a_neighbour_with_several_examples_less_is_a_finding():
    verdicts, sums = Verdicts(), [np.zeros(3)]
    verdicts.on_neighbour([Trial(norms=[1.0] * 9, sums=sums)], [Trial(norms=[1.0] * 6, sums=sums)])
    assert ["3 fewer" in text for text in verdicts.findings] == [True]
