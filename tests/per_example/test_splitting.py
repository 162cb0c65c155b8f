import datasets
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from torch.utils.data import TensorDataset

from flwr_mvu import split_by_id

IDS = np.arange(1000, 3000)


def test_a_records_side_depends_on_its_own_id_alone():
    train, test = split_by_id(IDS, ids=IDS, test_size=0.25)
    assert sorted([*train, *test]) == list(IDS)
    assert len(test) == pytest.approx(500, abs=60)
    shuffled = np.random.default_rng(0).permutation(np.repeat(IDS[1:], 2))
    assert set(split_by_id(shuffled, ids=shuffled, test_size=0.25)[1]) == set(test) - {IDS[0]}
    assert set(split_by_id(IDS, ids=IDS, test_size=0.25, seed=1)[1]) != set(test)


@pytest.mark.parametrize(
    "ids",
    [
        [*map(str, IDS), None],
        pd.Series([*IDS, None]),
        pd.Series([*IDS, None], dtype="Int64"),
        torch.tensor([*IDS, 0]),
    ],
)
def test_the_type_in_which_ids_were_read_plays_no_part(ids):
    test = split_by_id(ids=ids)[1]
    assert list(test[test < len(IDS)]) == list(split_by_id(ids=IDS)[1])


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (list, list),
        (torch.tensor, torch.Tensor.tolist),
        (lambda x: pd.DataFrame({"x": x}, index=x[::-1]), lambda frame: list(frame["x"])),
        (lambda x: sparse.csr_matrix(x[:, None]), lambda matrix: list(matrix.toarray()[:, 0])),
        (lambda x: TensorDataset(torch.tensor(x)), lambda rows: [int(row[0]) for row in rows]),
        (lambda x: datasets.Dataset.from_dict({"x": x}), lambda rows: list(rows["x"])),
    ],
)
def test_each_kind_of_data_is_split_alike(wrap, unwrap):
    train, test, *expected = split_by_id(wrap(IDS), IDS, ids=IDS)
    assert [unwrap(train), unwrap(test)] == [list(part) for part in expected]


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [({"ids": [1]}, "one id for each"), ({"ids": [1, object()]}, "whole numbers or text")]
    + [({"ids": [1, 2], "test_size": size}, "a share") for size in (20, np.nan)],
)
def test_bad_arguments(arguments, cure):
    with pytest.raises(ValueError, match=cure):
        split_by_id([1, 2], **arguments)
