import pytest

from flwr_mvu.per_example.draws import insecure_fixed_draws
from flwr_mvu.per_example.torch.one_at_a_time import OneAtATime
from tests.per_example.neighbours import first_rows_bits


@pytest.fixture
def gradient_of_the_first(monkeypatch):
    return first_rows_bits(monkeypatch)


@pytest.fixture
def alone(monkeypatch):
    """The examples that have taken the isolating path. All share one seed."""
    examples = []
    add = OneAtATime.add

    def noting(self, unit, seed=None):
        examples.append(unit)
        add(self, unit, seed)

    monkeypatch.setattr(OneAtATime, "add", noting)
    with insecure_fixed_draws(5, shuffled=True):
        yield examples
