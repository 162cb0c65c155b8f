"""The replies that an app's handlers return for private training, statistics and evaluation.

The messages that they return are empty. Each sum goes straight to the mod, in the current task.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from flwr.app import Message, RecordDict

from flwr_mvu import checks
from flwr_mvu.accounting.spend import EXAMPLE, PERSON
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.per_example import UnsupportedAppError
from flwr_mvu.per_example.advice import advise_on_sum
from flwr_mvu.per_example.classes import fixed_classes
from flwr_mvu.per_example.functions import Gradient, flat_gradient, function_sum, plain_source
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.score_kinds import KINDS
from flwr_mvu.per_example.scores import score_sum
from flwr_mvu.per_example.tables import read_table
from flwr_mvu.per_example.task import SumTask, current_task
from flwr_mvu.per_example.weights import Weight, check_weight
from flwr_mvu.queries.query import MAX_ROWS, TableQuery
from flwr_mvu.queries.scoring import Scoring
from flwr_mvu.queries.update import Update

if TYPE_CHECKING:
    import torch

    from flwr_mvu.per_example.torch.objective import Loss
    from flwr_mvu.per_example.torch.sources import Prepare

_FOR_EXAMPLES = (
    "Example-level replies belong in @app.train, and need MVUMod on the ClientApp, with "
    "add-remove adjacency. Set mvu-examples in the run config."
)
_FOR_STATISTICS = "example_statistics_reply answers only MVUStrategy.statistics, in @app.query."
_FOR_SCORES = (
    "example_evaluation_reply belongs in @app.evaluate, and needs MVUMod and a part of the "
    "budget. Set mvu-evaluation-share in the run config, or fraction_evaluate=0."
)


def example_level_reply(
    message: Message,
    model: "torch.nn.Module",
    loss: "Loss | None",
    dataset: Any,
    *,
    prepare: "Prepare | None" = None,
    ids: Sequence[int | str] | None = None,
    physical_batch_size: int | None = None,
    persons: Any = None,
    classes: Sequence[str] | None = None,
    weight: Weight | None = None,
) -> Message:
    """Load the received weights, and give `MVUMod` the clipped gradient sum of the next batch.

    Return the result from the train handler. The library picks the batch and clips each example's
    gradient, so one example moves the sum by at most the clip norm. The run needs add-remove
    adjacency, which `mvu-examples` sets. The mod then refuses a reply that came any other way.
    This call needs the `torch` extra.

    Parameters
    ----------
    message : Message
        The handler's own argument. Its arrays are from `trainable_arrays`, or are named as in the
        model's `state_dict`.
    model : torch.nn.Module
        Parameters that the message lacks must be frozen. No layer may be in training mode if it is
        BatchNorm or keeps running statistics. The model may be wrapped by Opacus, `DataParallel` or
        `torch.compile`. It always sees a batch of one, on its own device.
    loss : callable or None
        Called as `loss(outputs, targets)`, with a batch of one example. None takes the model's own,
        as Hugging Face models return it when they get `labels`, or a LightningModule's
        `training_step`. For a row that is one tensor, the target is that tensor.
    dataset : sized and indexable, or a DataLoader
        A loader's batch size and order play no part.
    prepare : callable, optional
        Turns one row into (input, target). An input is a tensor, a tuple of arguments or a dict of
        keyword arguments. Pairs need none, nor do dicts of a label and the model's arguments,
        nor graphs of PyTorch Geometric.
    ids : sequence of int or str, optional
        For disjoint batches: a lasting id for each example, such as a record number. It must not
        depend on the other examples, as a position does. Without ids, an example's content decides
        its batch, so all of the data is read each round and random augmentation is refused.
        Spellings of one value, such as "0007", 7 and 7.0, are one id.
    physical_batch_size : int, optional
        The most examples that are computed at once. Without it, examples of the same shape run
        together within 256 MB on a CPU, or a quarter of a GPU's memory.
    persons : sequence of int or str, optional
        With `mvu-unit = "person"`: for each row, the id of its person. A person adds the mean
        gradient of their rows, clipped once. Their id decides their batch.
    classes : list of str, optional
        For torchvision's `ImageFolder` or `DatasetFolder`, also inside another data set: the folder
        names of all classes, alike on every node. A row's label is its class's place in the list,
        and a row of another class adds nothing. A real node refuses such a data set without it.
    weight : callable, optional
        `weight(row)` returns a number from 0 to 1, by which the row's clipped gradient is
        multiplied. It gets the row as the data set gives it, and must depend on no other row, as
        a node's own class counts do. A row with any other weight adds nothing.

    Returns
    -------
    Message
        An empty reply, in whose place the mod sends the private payload.

    Notes
    -----
    Each example has random numbers of its own, and one that raises adds nothing. No example may
    leave anything behind for another. The library tries to undo what the app's code changes while
    it handles an example, and `flwr-mvu check` looks for the rest. Items that the code appends to
    a list are there after the call.

    Examples
    --------
    A ClientApp that trains a classifier of two classes on four features:

    >>> import torch
    >>> from flwr.clientapp import ClientApp
    >>> from torch.utils.data import TensorDataset
    >>> from flwr_mvu import MVUMod, example_level_reply
    >>> dataset = TensorDataset(torch.randn(100, 4), torch.randint(2, (100,)))
    >>> app = ClientApp(mods=[MVUMod()])
    >>> @app.train()
    ... def train(message, context):
    ...     model = torch.nn.Linear(4, 2)
    ...     return example_level_reply(message, model, torch.nn.CrossEntropyLoss(), dataset)
    """
    from flwr_mvu.per_example.torch.arguments import Arguments, refuse_without_forward
    from flwr_mvu.per_example.torch.binding import bind_weights, plain_model
    from flwr_mvu.per_example.torch.frozen import refuse_noise_on
    from flwr_mvu.per_example.torch.objective import Objective
    from flwr_mvu.per_example.torch.running_statistics import note_moving_buffers
    from flwr_mvu.per_example.torch.sources import torch_source
    from flwr_mvu.per_example.torch.summing import model_sum, refuse_unless_it_runs

    with current_task(Update, _FOR_EXAMPLES) as task:
        _require_examples(task)
        if physical_batch_size is not None:
            checks.integer("physical_batch_size", physical_batch_size)
        query = task.query.gradients
        at_once = 1 if task.one_at_a_time else physical_batch_size
        uses_own_loss = loss is None
        arguments = Arguments.of(plain_model(model), uses_own_loss)
        check_weight(weight)
        if not uses_own_loss:
            refuse_without_forward(plain_model(model))

        with (
            bind_weights(model, task.arrays, query.shapes) as loaded,
            fixed_classes(dataset, classes),
        ):
            if task.hides_failures:  # Any other node tells the server with its payload.
                copies = loaded.copies.items()
                unknown_ties = {copy: original for copy, original in copies if copy in query.shapes}
                refuse_noise_on(Structure(loaded.frozen, unknown_ties), task.arrays)
            source = torch_source(dataset, prepare, ids, arguments, weight)
            if task.hides_failures and source.stored:
                refuse_unless_it_runs(loaded, loss, source.stored)

            with task.units(source, persons) as units:
                total = model_sum(
                    loaded, loss, units, query.bound, task.outcome, task.expected, at_once
                )
            trained = list(loaded.trained.values())
            note_moving_buffers(Objective(loaded.model, loss), source, trained)

    over_all_arrays = query.spread(total, list(loaded.trained))
    _hand_over_gradients(task, over_all_arrays, Structure(loaded.frozen, loaded.copies))
    return _empty_reply(message)


def example_gradients_reply(
    message: Message,
    gradient: Gradient,
    dataset: Any,
    ids: Sequence[int | str] | None = None,
    *,
    persons: Any = None,
    classes: Sequence[str] | None = None,
    weight: Weight | None = None,
) -> Message:
    """Give `MVUMod` the clipped sum of gradients that you compute yourself, in any framework.

    Return the result from the train handler. The library picks the batch and clips each example's
    gradient, so one example moves the sum by at most the clip norm. The run needs add-remove
    adjacency, which `mvu-examples` sets. For a torch model, `example_level_reply` is faster.

    Parameters
    ----------
    message : Message
        The handler's own argument.
    gradient : callable
        `gradient(weights, example)` returns the gradient of one example's loss, as a dict of arrays
        that are named like `weights`. Those are the message's arrays, and are read-only. An example
        for which it raises adds nothing. It may leave nothing behind for another example.
    dataset : sized and indexable
        Each of its rows is one example, such as an item of `list(zip(X, y))`.
    ids : sequence of int or str, optional
        For disjoint batches: a lasting id for each example, such as a record number. It must not
        depend on the other examples, as a position does. Without ids, an example's content decides
        its batch.
    persons : sequence of int or str, optional
        With `mvu-unit = "person"`: for each row, the id of its person. A person adds the mean
        gradient of their rows, clipped once. Their id decides their batch.
    classes : list of str, optional
        For torchvision's `ImageFolder` or `DatasetFolder`: the folder names of all classes, alike
        on every node. A real node refuses such a data set without it.
    weight : callable, optional
        `weight(row)` returns a number from 0 to 1, by which the row's clipped gradient is
        multiplied. It must depend on no other row. A row with any other weight adds nothing.

    Returns
    -------
    Message
        An empty reply, in whose place the mod sends the private payload.

    Examples
    --------
    A ClientApp for least squares, whose model is the one array "slopes":

    >>> import numpy as np
    >>> from flwr.clientapp import ClientApp
    >>> from flwr_mvu import MVUMod, example_gradients_reply
    >>> inputs = np.random.default_rng().normal(size=(100, 3))
    >>> examples = list(zip(inputs, inputs @ [1.0, -2.0, 0.5]))
    >>> def gradient(weights, example):
    ...     x, y = example
    ...     return {"slopes": (weights["slopes"] @ x - y) * x}
    >>> app = ClientApp(mods=[MVUMod()])
    >>> @app.train()
    ... def train(message, context):
    ...     return example_gradients_reply(message, gradient, examples)
    """
    with current_task(Update, _FOR_EXAMPLES) as task:
        _require_examples(task)
        flat = flat_gradient(gradient, task.arrays, list(task.query.shapes))
        check_weight(weight)
        with fixed_classes(dataset, classes):
            source = plain_source(dataset, ids, weight=weight)
            with task.units(source, persons) as units, Isolation([gradient]) as isolation:
                total = function_sum(flat, isolation, task.query.gradients, units, task.outcome)
    _hand_over_gradients(task, total, Structure())
    return _empty_reply(message)


def example_statistics_reply(message: Message, rows: Any, persons: Any = None) -> Message:
    """Give `MVUMod` the sums that `MVUStrategy.statistics` asks for.

    Return the result from the query handler. The run needs a `mvu-statistics-share`.

    Parameters
    ----------
    message : Message
        The handler's own argument.
    rows : a DataFrame, or a sized and indexable collection of dicts
        Up to 2^24 rows. The server may ask about any of their columns, so pass only those that the
        run needs. A cell that cannot be read counts as missing.
    persons : sequence of int or str, optional
        With `mvu-unit = "person"`: for each row, the id of its person. A person adds the mean over
        their rows, and a row without an id is left out.

    Returns
    -------
    Message
        An empty reply, in whose place the mod sends the private payload.

    Examples
    --------
    A ClientApp that answers `strategy.statistics(grid, {"age": Number(0, 110)})`:

    >>> from flwr.clientapp import ClientApp
    >>> from flwr_mvu import MVUMod, example_statistics_reply
    >>> patients = [{"age": 61, "ward": "a"}, {"age": 47, "ward": "b"}]
    >>> app = ClientApp(mods=[MVUMod()])
    >>> @app.query()
    ... def query(message, context):
    ...     return example_statistics_reply(message, patients)
    """
    with current_task(TableQuery, _FOR_STATISTICS) as task:
        row_count = len(rows) if hasattr(rows, "__len__") else 0
        owners = task.persons(persons, row_count)
        cells_of, weights = read_table(rows, task.query.names, owners, MAX_ROWS, task.outcome)
        task.log_left_out(int(np.count_nonzero(weights)))
    task.total = task.query.total(cells_of, weights) if weights.any() else task.query.blank()
    return _empty_reply(message)


def example_evaluation_reply(
    message: Message,
    model: Any,
    dataset: Any,
    prepare: Callable[[Any], tuple[Any, Any]] | None = None,
    persons: Any = None,
    *,
    metrics: Mapping[str, Any] | None = None,
    scores: str | None = None,
    classes: Sequence[str] | None = None,
) -> Message:
    """Give `MVUMod` the sums from which the server estimates a model's metrics in private.

    Return the result from the evaluate handler. The run needs a `mvu-evaluation-share`. The server
    says what is measured, with the `target` and `metrics` of `MVUStrategy.from_run_config`.

    Parameters
    ----------
    message : Message
        The handler's own argument.
    model : torch.nn.Module, or callable
        A torch model gets the message's weights. A function is called as `model(weights, input)`,
        with the message's arrays. Either gives a score for each class or label, one score for yes
        or no, or for regression the predictions.
    dataset : sized and indexable, or a DataLoader
        The examples to score. Each row is an (input, target), unless `prepare` makes it one.
    prepare : callable, optional
        Turns one row into (input, target), as in `example_level_reply`.
    persons : sequence of int or str, optional
        With `mvu-unit = "person"`: for each row, the id of its person. A person adds the mean over
        their rows.
    metrics : dict, optional
        For each metric that the server has declared, `metric(outputs, target)` of one example.
        None in a function's place is a torch model's own loss.
    scores : "logits", "chances" or "log-chances", optional
        What a classifier returns. By default that is found by trying it on made-up values.
    classes : list of str, optional
        For torchvision's `ImageFolder` or `DatasetFolder`: the folder names of all classes, alike
        on every node. A real node refuses such a data set without it.

    Returns
    -------
    Message
        An empty reply, in whose place the mod sends the private payload.

    Examples
    --------
    A ClientApp that scores a logistic model, whose arrays are "weight" and "bias":

    >>> import numpy as np
    >>> from flwr.clientapp import ClientApp
    >>> from flwr_mvu import MVUMod, example_evaluation_reply
    >>> inputs = np.random.default_rng().normal(size=(100, 2))
    >>> held_out = [(x, int(x[0] > 0)) for x in inputs]
    >>> def log_odds(weights, x):
    ...     return weights["weight"] @ x + weights["bias"]
    >>> app = ClientApp(mods=[MVUMod()])
    >>> @app.evaluate()
    ... def evaluate(message, context):
    ...     return example_evaluation_reply(message, log_odds, held_out, scores="logits")
    """
    with current_task(Scoring, _FOR_SCORES) as task:
        if scores not in (None, *KINDS):
            raise UnsupportedAppError(f"scores must be one of {', '.join(KINDS)}.")
        with fixed_classes(dataset, classes):
            task.total = score_sum(task, model, dataset, prepare, persons, metrics or {}, scores)
    return _empty_reply(message)


def _require_examples(task: SumTask[Update]) -> None:
    if task.unit not in (EXAMPLE, PERSON):
        raise UnsupportedAppError(_FOR_EXAMPLES)


def _hand_over_gradients(task: SumTask[Update], total: np.ndarray, structure: Structure) -> None:
    """Put a sum of clipped gradients into the task, where the mod finds it."""
    task.total = task.query.with_votes(total, task.outcome.norms)
    task.structure = structure
    task.advice.update(advise_on_sum(task))


def _empty_reply(message: Message) -> Message:
    return Message(RecordDict(), reply_to=message)
