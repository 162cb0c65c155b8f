import numpy as np
import pytest

from flwr_mvu import Budget, GaussianMechanism, MVUMechanism


@pytest.mark.parametrize("adjacency", ["replace", "zero-out"])
@pytest.mark.parametrize("epsilon", [0.01, 0.3, 8, 100, 1000])
@pytest.mark.parametrize(
    ("dimension", "reports", "options"),
    [
        (40_000, 1, {}),
        (40_000, 20, {"bits": 3}),
        (10**7, 1, {"max_bytes": 512}),
        (30, 500, {}),
        (40_000, 500, {"rotate": False}),
    ],
)
def test_budget_is_used_and_never_exceeded(adjacency, epsilon, dimension, reports, options):
    mechanism = MVUMechanism.for_budget(Budget(epsilon), reports, adjacency=adjacency, **options)
    assert 0.98 * epsilon <= mechanism.epsilon(1e-5, reports, dimension=dimension) <= epsilon


def test_a_budget_that_cannot_be_used_says_why():
    mechanism = MVUMechanism.for_budget(Budget(777))
    with pytest.warns(UserWarning, match="cannot carry more"):
        assert mechanism.epsilon(dimension=2) < 777


@pytest.mark.parametrize("max_bytes", [None, 512])
@pytest.mark.parametrize(("epsilon", "dimension"), [(1, 5), (8, 5), (8, 40_000), (300, 40_000)])
def test_more_bits_are_never_worse(epsilon, dimension, max_bytes):
    def error(bits):
        mechanism = MVUMechanism.for_budget(Budget(epsilon), bits=bits, max_bytes=max_bytes)
        return mechanism.expected_error(dimension=dimension)

    assert max(error(2), error(3), error(4)) <= error(1)


@pytest.mark.parametrize("max_bytes", [None, 512])
@pytest.mark.parametrize("adjacency", ["replace", "zero-out"])
@pytest.mark.parametrize("shape", ["one-hot", "constant"])
def test_measured_error_matches_gaussian_noise(shape, adjacency, max_bytes):
    # The squared error sums 40,000 terms: its deviation is 0.7%, and the margin is 7 of them.
    dimension, clients, budget = 40_000, 50, Budget(8)
    x = np.eye(1, dimension)[0] if shape == "one-hot" else np.full(dimension, dimension**-0.5)
    mechanism = MVUMechanism.for_budget(budget, adjacency=adjacency, max_bytes=max_bytes)
    mean = mechanism.mean((mechanism.encode(x, 5) for _ in range(clients)), dimension=dimension)
    sigma = GaussianMechanism.for_budget(budget, adjacency=adjacency).noise_multiplier
    assert np.mean((mean - x) ** 2) * clients / sigma**2 == pytest.approx(1, abs=0.055)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"bits": 5}, "bits"),
        ({"reports": 0}, "reports"),
        ({"reports": 1.5}, "reports"),
        ({"clip_norm": np.nan}, "clip_norm"),
        ({"adjacency": "zero"}, "adjacency"),
        ({"max_bytes": 32}, "max_bytes"),
        ({"batch_size": 10}, "batch_size"),
        ({"adjacency": "add-remove"}, "batch_size"),
        ({"adjacency": "add-remove", "batch_size": 10, "max_bytes": 512}, "single examples"),
    ],
)
def test_bad_arguments_are_refused(options, text):
    with pytest.raises(ValueError, match=text):
        MVUMechanism.for_budget(Budget(1), **options)
