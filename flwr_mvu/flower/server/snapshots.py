"""What a strategy keeps in its checkpoint: the model, its own state and the metrics so far.

An analysis resumes by replaying its stored answers. Those of training are as large as the model,
so a snapshot of the last round takes their place.
"""

from collections.abc import Mapping

import numpy as np
from flwr.app import ConfigRecord, MetricRecord
from flwr.serverapp.strategy import FedAvg, Result

from flwr_mvu.accounting.spend import TRAINING
from flwr_mvu.aggregation.driver import Driver
from flwr_mvu.aggregation.kept_runs import FIRST_MODEL
from flwr_mvu.files import atomic_write
from flwr_mvu.flower.records import replaced, view_arrays
from flwr_mvu.flower.server.identity import WITHOUT_BEARING_ON_A_RESULT, hash_of_values
from flwr_mvu.flower.server.own_state import StrategyState
from flwr_mvu.flower.server.stored_values import Stored
from flwr_mvu.log import logger
from flwr_mvu.queries.update import Arrays

AS_SENT = "sent"
"""The group of arrays with the model of the next round, if a strategy changed that on its way."""
_OF_TRAIN_CONFIG = "train_config's "
_HISTORIES = ("train_metrics_clientapp", "evaluate_metrics_clientapp", "evaluate_metrics_serverapp")


class Snapshots:
    """Moves the state of a run between its live objects and the driver's checkpoint.

    Parameters
    ----------
    driver : Driver
        Has the checkpoint, and the state of training.
    inner : FedAvg
        The wrapped strategy.
    state : StrategyState
        Has what the run changes in that, such as an optimiser's arrays or a decaying rate.
    result : Result
        Has the model and the metrics. At first it holds the first model.
    train_config : ConfigRecord
        What the nodes' handlers get.
    """

    def __init__(
        self,
        driver: Driver,
        inner: FedAvg,
        state: StrategyState,
        result: Result,
        train_config: ConfigRecord,
    ) -> None:
        self._driver = driver
        self._checkpoint = driver.checkpoint
        self._inner = inner
        self._result = result
        self._train_config = train_config
        self._state = state

    def take(self, finished_rounds: int) -> None:
        """Put the current state into the checkpoint, for its next save."""
        checkpoint = self._checkpoint
        if not checkpoint.may_be_saved:
            return
        changes = self._state.changes()
        model = view_arrays(self._result.arrays)
        sent = checkpoint.arrays.get(AS_SENT)
        checkpoint.arrays = {"model": model, "attributes": changes.arrays}
        if sent and self._driver.has_sum(TRAINING, finished_rounds + 1):
            checkpoint.arrays[AS_SENT] = sent
        for history in _HISTORIES:
            metrics = getattr(self._result, history).get(finished_rounds)
            if metrics is not None:
                checkpoint.rows.put(history, str(finished_rounds), dict(metrics))

        checkpoint.state |= {
            "rounds": finished_rounds,
            "strategy": type(self._inner).__name__,
            "guess": self._driver.training.infers_structure,
            "threshold": self._driver.training.threshold,
            "changed": changes.tree,
        }

    def restore(self) -> int:
        """Load the checkpoint's snapshot if it has one, and return its finished rounds.

        Raises
        ------
        ValueError
            If it is from another model or inner strategy, or lacks some of that one's state.
        """
        checkpoint = self._checkpoint
        model = checkpoint.arrays.get("model")
        if not model:
            for history in _HISTORIES:  # They may be those of this driver's last run.
                checkpoint.rows.clear(history)
            return 0
        state = checkpoint.state
        first_model = view_arrays(self._result.arrays)
        is_same_strategy = state["strategy"] == type(self._inner).__name__
        if not is_same_strategy or _layout(model) != _layout(first_model):
            raise ValueError(
                f"The checkpoint {checkpoint.path} is from another model or inner strategy "
                f"({state['strategy']}). Use the same ones, or choose a new path."
            )

        training = self._driver.training
        training.infers_structure = state["guess"]
        if training.threshold and state["threshold"]:
            training.threshold = state["threshold"]
        training.open_round(first_model)  # It decides which arrays are trained, as it did before.
        self._result.arrays = replaced(self._result.arrays, model)
        self._restore_metrics()
        self._state.restore(Stored(state["changed"], checkpoint.arrays["attributes"]))
        logger.info("Resuming after round %d from %s", state["rounds"], checkpoint.path)
        return int(state["rounds"])

    def origin(self, num_rounds: int, app_settings: Mapping[str, object]) -> dict[str, str]:
        """Return what a result follows from, beside the settings that a resumed run must keep.

        Call it before `restore`, while the result holds the first model. A default checkpoint has
        none, as its identity has decided whose it is.
        """
        if self._checkpoint.is_default or not self._checkpoint.path:
            return {}
        origin = {}
        for name, value in vars(self._inner).items():
            if isinstance(value, int | float) and not name.startswith(("_", "min_")):
                origin[name] = repr(value)
        for key, setting in self._train_config.items():
            origin[f"{_OF_TRAIN_CONFIG}{key}"] = repr(setting)
        for key, app_setting in app_settings.items():
            origin[key] = repr(app_setting)

        return origin | {
            "num_rounds": str(num_rounds),
            "choice of arrays": repr(self._driver.training.selection),
            "mvu-adaptive-clip": str(self._driver.plan.adapts_clip),
            FIRST_MODEL: hash_of_values(self._result.arrays),
        }

    def note_origin(self, origin: dict[str, str]) -> None:
        """Mark the checkpoint's model as the result of this run, which has added a round."""
        self._checkpoint.state["origin"] = origin

    def check_stored_result(
        self, origin: dict[str, str], rounds: int, *, has_new_sums: bool
    ) -> None:
        """Say that no round was added to the stored ones, and refuse another run's model.

        A first model may be random, so it may differ in a run that `has_new_sums`, such as the
        last evaluation.

        Raises
        ------
        RuntimeError
            If the stored model has another origin. It is then saved beside the checkpoint.
        """
        checkpoint = self._checkpoint
        stored = checkpoint.state.get("origin") or origin
        changed = {
            name
            for name in stored | origin
            if stored.get(name) != origin.get(name)
            and name.removeprefix(_OF_TRAIN_CONFIG) not in WITHOUT_BEARING_ON_A_RESULT
        }
        if has_new_sums:
            changed.discard(FIRST_MODEL)
        ending = "was cut short" if self._driver.failures.is_interrupted else "had finished"
        facts = f"the run in {checkpoint.path} {ending} after round {rounds}"
        if not changed:
            logger.warning("flwr-mvu: %s. Its model is returned, and no round is added.", facts)
            return
        copy = f"{checkpoint.path}.model.npz"
        with atomic_write(copy) as file:
            np.savez(file, **checkpoint.arrays["model"])  # type: ignore[arg-type]
        raise self._driver.failures.nothing_trained(
            f"{facts}, and had another {', '.join(sorted(changed))}. Its model is now in {copy}. "
            "For a new run, choose another checkpoint."
        )

    def _restore_metrics(self) -> None:
        for name in _HISTORIES:
            history = self._checkpoint.rows.tables[name]
            records = {int(number): MetricRecord(dict(each)) for number, each in history.items()}
            setattr(self._result, name, records)
        rounds = self._result.train_metrics_clientapp.values()
        self._driver.failures.has_trained = any(metrics["mvu-payloads"] for metrics in rounds)
        self._driver.training.has_moved = any(
            metrics["mvu-payloads"] and "mvu-only-noise" not in metrics for metrics in rounds
        )


def _layout(arrays: Arrays) -> list[tuple[str, tuple[int, ...], np.dtype]]:
    return [(name, array.shape, array.dtype) for name, array in arrays.items()]
