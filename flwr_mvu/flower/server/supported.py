"""Which strategies can be wrapped, in either of Flower's APIs, and what the others are told."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType

import numpy as np

from flwr_mvu.flower.server.interception import is_library_class
from flwr_mvu.log import logger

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
_OPTIMISERS = {"FedAvgM", "FedOpt"}
_AGGREGATING = {"aggregate_train", "aggregate_fit"}
_ROBUST_AGGREGATORS = {
    "aggregate_bulyan",
    "aggregate_krum",
    "aggregate_median",
    "aggregate_qffl",
    "aggregate_trimmed_avg",
    "median",
    "nanmedian",
    "select_multikrum",
    "trim_mean",
}
_PATIENCE = 3
"""A run stops once its strategy has thrown away so many means, from the first round on."""
_ONE_REPLY = "A strategy gets one reply, the mean, whose metric mvu-payloads counts the nodes."


def check_supported(strategy: object, fed_avg: type) -> None:
    """Raise ValueError unless a strategy needs no more than the mean of the updates.

    `fed_avg` is the FedAvg of the API that the strategy must belong to.
    """
    name = type(strategy).__name__
    classes = _library_classes(strategy)
    is_of_this_api = isinstance(strategy, fed_avg)
    if "FedAvg" in classes and not is_of_this_api:
        raise ValueError(
            "Wrap strategies from flwr.serverapp.strategy in MVUStrategy, and those from "
            "flwr.server.strategy in LegacyMVUStrategy."
        )
    if not classes <= _NEED_ONLY_THE_MEAN or _compares_replies(strategy):
        raise ValueError(
            f"{name} cannot be wrapped: it may need individual updates, and only their mean is "
            "decoded. Use FedAutoStep, FedAvg, FedAvgM, FedAdam, FedYogi or FedAdagrad."
        )
    if not is_of_this_api:
        raise ValueError(
            f"{name} cannot be wrapped, as it does not derive from FedAvg. Derive it from that. "
            "If it wraps another strategy, put it around the private one."
        )


def reaches_its_optimiser(strategy: object) -> bool:
    """Return whether an app's code may use the state of Flower's optimiser, such as Adam's `m_t`.

    That state must then cover the whole model, as it does under plain Flower.
    """
    is_subclass = not is_library_class(type(strategy))
    return is_subclass and not _OPTIMISERS.isdisjoint(_library_classes(strategy))


class StepGuard:
    """Stops a run whose strategy turns out to need more than the mean, and says why."""

    def __init__(self, strategy: object) -> None:
        self._name = type(strategy).__name__
        self._means_thrown_away = 0

    @contextmanager
    def stepping(self) -> Iterator[None]:
        """Return the block of a step, in which a KeyError becomes an error with its likely cause.

        A mask of infinities is no reason for NumPy to warn there, as it is put back afterwards.
        """
        try:
            with np.errstate(invalid="ignore"):
                yield
        except KeyError as error:
            raise ValueError(
                f"{self._name} looked for {error} while it aggregated. A private train reply holds "
                f"no metrics of the nodes, as they would reveal the data. {_ONE_REPLY} Take the "
                "figure from evaluation instead."
            ) from error

    def note_step(self, server_round: int, *, has_model: bool) -> None:
        """Warn of a mean that led to no model, or raise ValueError if none has so far."""
        if has_model:
            return
        self._means_thrown_away += 1
        fact = f"{self._name} returned no model for the mean of round {server_round}. {_ONE_REPLY}"
        if self._means_thrown_away == server_round == _PATIENCE:
            raise ValueError(f"{fact} To skip a step on purpose, return the round's own model.")
        logger.warning("flwr-mvu: %s", fact)


def _library_classes(strategy: object) -> set[str]:
    return {kind.__name__ for kind in type(strategy).__mro__ if is_library_class(kind)}


def _compares_replies(strategy: object) -> bool:
    """Return whether an app's strategy aggregates by a median or the like, and not by its parent.

    Of one reply, that is the mean, so it would go unnoticed. This goes by the names in the code.
    """
    for kind in type(strategy).__mro__:
        for method in _AGGREGATING & vars(kind).keys():
            code = getattr(vars(kind)[method], "__code__", None)
            names = _names_in(code) if code else set()
            if method not in names:
                return not _ROBUST_AGGREGATORS.isdisjoint(names)
    return False


def _names_in(code: CodeType) -> set[str]:
    nested = (each for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*map(_names_in, nested))
