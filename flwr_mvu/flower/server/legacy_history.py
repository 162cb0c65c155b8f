"""The course of a run in Flower's older API, kept so that a `LocalGrid` can list its result."""

from collections.abc import Mapping
from numbers import Integral, Real

from flwr.app import ArrayRecord, MetricRecord
from flwr.common import Parameters, Scalar, parameters_to_ndarrays
from flwr.serverapp.strategy import Result

_Metrics = Mapping[str, Scalar]


class History:
    """Collects what a strategy returns to the older server. Only numbers count as metrics."""

    def __init__(self) -> None:
        self._result = Result()
        self._model = Parameters([], "")

    def note_round(self, number: int, model: Parameters, metrics: _Metrics) -> None:
        """Keep a round's model and its train metrics."""
        self._model = model
        self._result.train_metrics_clientapp[number] = _numbers(metrics)

    def note_client_evaluation(self, number: int, loss: float, metrics: _Metrics) -> None:
        """Keep the nodes' evaluation after a round."""
        self._result.evaluate_metrics_clientapp[number] = _numbers({"loss": loss, **metrics})

    def note_server_evaluation(self, number: int, loss: float, metrics: _Metrics) -> None:
        """Keep the server's evaluation after a round."""
        self._result.evaluate_metrics_serverapp[number] = _numbers({"loss": loss, **metrics})

    def result(self) -> Result:
        """Return the run so far, as the Message API would. Its arrays are named by position."""
        self._result.arrays = ArrayRecord(parameters_to_ndarrays(self._model))
        return self._result


def _numbers(metrics: Mapping[str, object]) -> MetricRecord:
    """Return the metrics that are numbers, as Python's own. Apps often return NumPy's."""
    return MetricRecord(
        {
            str(key): int(value) if isinstance(value, Integral) else float(value)
            for key, value in metrics.items()
            if isinstance(value, Real)
        }
    )
