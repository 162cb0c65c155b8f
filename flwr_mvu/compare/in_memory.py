"""A comparison in this process, for an app whose parts are objects, as in a notebook."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from flwr_mvu import checks
from flwr_mvu.compare.comparison import Comparison
from flwr_mvu.compare.measuring import measure
from flwr_mvu.compare.rows import BUILT_IN, Refused, Row, planned_runs
from flwr_mvu.compare.summary import choose_metric
from flwr_mvu.log import logger
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import name_of
from flwr_mvu.progress import track


def compare_mechanisms(
    build_app: Callable[[], tuple[ClientApp, ServerApp]],
    nodes: int,
    run_config: Mapping[str, Any],
    *,
    mechanisms: Sequence[str | type[Mechanism]] = ("mvu", "gaussian", "signsgd", "none"),
    epsilons: Sequence[float] = (1, 3, 8),
    repeats: int = 3,
    metric: str | None = None,
) -> Comparison:
    """Run an app on a `LocalGrid` under each mechanism and epsilon, one run after another.

    It spends from no ledger and uses no checkpoint. A comparison is not private, so give it public
    or made-up data. A run that fails gives a row with its cause, and the others go on.

    Parameters
    ----------
    build_app : callable
        Returns a ClientApp with `MVUMod()`, and a ServerApp that builds its strategy from the run
        config. It is called for each run. Build the model inside it, so that no run begins with
        the weights of another.
    nodes : int
        The number of simulated nodes.
    run_config : mapping
        The app's run config. Each run replaces `mvu-mechanism` and `mvu-epsilon`.
    mechanisms : sequence of names and classes
        Values of `mvu-mechanism`, or subclasses of `CustomMechanism`. "none" is the baseline
        without noise, and runs once for each repeat.
    epsilons : sequence of float
        The budgets, each for a whole run.
    repeats : int
        The runs of each mechanism at each epsilon.
    metric : str, optional
        The metric that the table and the plot show. By default it is the most like an accuracy.

    Returns
    -------
    Comparison
        Its `show()` prints the table, and its `figure()` is the plot.

    Raises
    ------
    ValueError
        At the first run, if the app lacks the mod, has its mechanism or its budget fixed in code,
        or returns no such metric.

    Examples
    --------
    >>> import numpy as np
    >>> from flwr.app import ArrayRecord, MetricRecord
    >>> from flwr.clientapp import ClientApp
    >>> from flwr.serverapp import ServerApp
    >>> from flwr_mvu import FedAutoStep, MVUMod, MVUStrategy, example_gradients_reply
    >>> def gradient(weights, example):
    ...     return {"0": weights["0"] - example}
    >>> def evaluate(number, arrays):
    ...     return MetricRecord({"error": float(np.abs(arrays["0"].numpy() - 1).mean())})
    >>> def build_app():
    ...     client = ClientApp(mods=[MVUMod()])
    ...     server = ServerApp()
    ...     @client.train()
    ...     def train(message, context):
    ...         return example_gradients_reply(message, gradient, np.ones((100, 4)))
    ...     @server.main()
    ...     def main(grid, context):
    ...         inner = FedAutoStep(fraction_evaluate=0.0)
    ...         strategy = MVUStrategy.from_run_config(inner, context.run_config)
    ...         strategy.start(grid, ArrayRecord([np.zeros(4)]), 2, evaluate_fn=evaluate)
    ...     return client, server
    >>> config = {"mvu-rounds": 2, "mvu-examples": 100}
    >>> comparison = compare_mechanisms(build_app, 2, config, epsilons=[3], repeats=1)
    >>> [row.run.mechanism for row in comparison.finished]
    ['mvu', 'gaussian', 'signsgd', 'none']
    """
    checks.integer("nodes", nodes)
    names = _names_by_label(mechanisms)
    rows = []
    for run in track(planned_runs(list(names), epsilons, repeats), "Comparing"):
        client, server = build_app()
        try:
            with _errors_only():
                row = measure(client, server, nodes, run_config, run, names[run.mechanism])
            choose_metric([row], metric)
        except Refused:
            raise
        except Exception as error:
            row = Row(run, error=f"{type(error).__name__}: {error}")
        rows.append(row)
    return Comparison(rows, metric)


def _names_by_label(mechanisms: Sequence[str | type[Mechanism]]) -> dict[str, str]:
    """Return each mechanism's value of `mvu-mechanism`, by the label of its rows."""
    if isinstance(mechanisms, str):
        raise ValueError(f"mechanisms must be a list, such as {mechanisms.split(',')}.")
    names: dict[str, str] = {}
    for mechanism in mechanisms:
        if isinstance(mechanism, type):
            label = mechanism.__name__
            name = name_of(mechanism)
        else:
            label = checks.choice("A mechanism that is no class", mechanism, BUILT_IN)
            name = label
        if names.setdefault(label, name) != name:
            raise ValueError(f"Two mechanisms have the name {label}. Rename one class.")
    return names


@contextmanager
def _errors_only() -> Iterator[None]:
    """Keep the log of every round from burying the table."""
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
