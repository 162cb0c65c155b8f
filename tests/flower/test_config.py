"""Reading the values of a run config and of a node config."""

import numpy as np
import pytest

from flwr_mvu.flower.config import run_settings
from flwr_mvu.plans.limits import NodeLimits
from flwr_mvu.plans.settings import fixed_on_resume


@pytest.mark.parametrize(
    ("key", "given", "meant"),
    [
        ("mvu-delta", "1e-5", 1e-5),
        ("mvu-epsilon", " 3 ", 3.0),
        ("mvu-epsilon", 3, 3.0),
        ("mvu-rounds", "30", 30),
        ("mvu-examples", "6,000", 6000),
        ("mvu-examples", "1e3", 1000),
        ("mvu-rounds", 30.0, 30),
        ("mvu-rounds", np.int64(30), 30),
        ("mvu-rotate", "False", False),
        ("mvu-on-top", "true", True),
    ],
)
def test_a_value_in_quotes_is_read_as_it_is_meant(key, given, meant):
    found = run_settings({key: given})[key]
    assert (found, type(found)) == (meant, type(meant))


@pytest.mark.parametrize(
    ("key", "given"),
    [
        ("mvu-epsilon", True),
        ("mvu-epsilon", "nan"),
        ("mvu-epsilon", "1,5"),
        ("mvu-colluders", False),
        ("mvu-colluders", 1.5),
        ("mvu-colluders", "1.000"),
        ("mvu-block-metrics", "never"),
        ("mvu-block-metrics", ""),
    ],
)
def test_any_other_value_is_refused_by_its_key(key, given):
    for read in (run_settings, NodeLimits.from_config):
        with pytest.raises(ValueError, match=f"{key} must be .*, not {given!r}"):
            read({key: given})


def test_the_download_is_exact_without_the_key_and_takes_at_most_eight_bits():
    assert run_settings({})["mvu-download-bits"] == 0
    assert run_settings({"mvu-download-bits": "8"})["mvu-download-bits"] == 8
    with pytest.raises(ValueError, match="mvu-download-bits must be less than or equal to 8"):
        run_settings({"mvu-download-bits": 32})


def test_a_resumed_run_may_change_the_download():
    exact = fixed_on_resume(run_settings({}))
    assert fixed_on_resume(run_settings({"mvu-download-bits": 2})) == exact
    assert "mvu-download-bits" not in exact  # No checkpoint of a release holds the key.
