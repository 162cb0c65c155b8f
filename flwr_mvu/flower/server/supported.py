"""Which strategies can be wrapped, in either of Flower's APIs, and where they keep their state."""

from collections.abc import Iterator
from contextlib import contextmanager

from flwr_mvu.flower.server.interception import is_library_class

_NEED_ONLY_THE_MEAN = {
    "Strategy",
    "FedAvg",
    "FedAvgM",
    "FedOpt",
    "FedAdam",
    "FedYogi",
    "FedAdagrad",
    "FedProx",
    "FedAutoStep",
}
_OPTIMISER_STATE = {
    "FedAvgM": ("momentum_vector",),
    "FedOpt": ("m_t", "v_t"),
    "FedAutoStep": ("velocity", "mean_model"),
}


def check_supported(strategy: object, fed_avg: type) -> None:
    """Raise ValueError unless a strategy needs no more than the mean of the updates.

    `fed_avg` is the FedAvg of the API that the strategy must belong to.
    """
    classes = set(_library_classes(strategy))
    is_of_this_api = isinstance(strategy, fed_avg)
    if "FedAvg" in classes and not is_of_this_api:
        raise ValueError(
            "Wrap strategies from flwr.serverapp.strategy in MVUStrategy, and those from "
            "flwr.server.strategy in LegacyMVUStrategy."
        )
    if not is_of_this_api or not classes <= _NEED_ONLY_THE_MEAN:
        raise ValueError(
            f"{type(strategy).__name__} cannot be wrapped: it may need individual updates, and "
            "only their mean is decoded. Use FedAutoStep, FedAvg, FedAvgM, FedAdam, FedYogi or "
            "FedAdagrad."
        )


def optimiser_state(strategy: object) -> list[str]:
    """Return the attributes in which a strategy keeps the arrays of its optimiser."""
    names: list[str] = []
    for class_name in _library_classes(strategy):
        names += _OPTIMISER_STATE.get(class_name, ())
    for name in names:
        if not hasattr(strategy, name):
            raise ValueError(
                f"In this version of Flower, {type(strategy).__name__} has no {name}, so its "
                "optimiser's state would be lost. Upgrade flwr-mvu, or use plain FedAvg."
            )
    return names


@contextmanager
def explaining_missing_metrics(strategy: object) -> Iterator[None]:
    """Turn a KeyError in the block into an error that says why train replies hold no metrics."""
    try:
        yield
    except KeyError as error:
        raise ValueError(
            f"{type(strategy).__name__} looked for {error} while it aggregated. A private train "
            "reply holds no metrics, as they would reveal the data, and a strategy gets one reply, "
            "the mean. Take the figure from evaluation instead."
        ) from error


def _library_classes(strategy: object) -> list[str]:
    return [kind.__name__ for kind in type(strategy).__mro__ if is_library_class(kind)]
