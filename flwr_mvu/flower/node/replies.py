"""The replies that an app's handlers return. They are empty: each sum goes straight to the mod."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from flwr.app import Message, RecordDict

from flwr_mvu import checks
from flwr_mvu.accounting.spend import EXAMPLE, PERSON
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.per_example import UnfitApp
from flwr_mvu.per_example.advice import advise_on_sum
from flwr_mvu.per_example.classes import fixed_classes
from flwr_mvu.per_example.functions import Gradient, flat_gradient, function_sum, plain_source
from flwr_mvu.per_example.isolation import Isolation
from flwr_mvu.per_example.score_kinds import KINDS
from flwr_mvu.per_example.scores import score_sum
from flwr_mvu.per_example.tables import read_table
from flwr_mvu.per_example.task import current_task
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

    Return the result from the train handler.
    Each example has random numbers of its own, and one that raises adds nothing. No example may
    leave anything behind for another. The library undoes the usual cases, and `flwr-mvu check`
    looks for the rest.

    Parameters
    ----------
    model : torch.nn.Module
        The message's arrays are from `trainable_arrays`, or are named as in its `state_dict`.
        Parameters that the message lacks must be frozen. No layer may be in training mode if it
        is BatchNorm or keeps running statistics.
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
    physical_batch_size : int, optional
        The most examples that are computed at once. Memory is bounded without it.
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
    """
    from flwr_mvu.per_example.torch.arguments import Arguments, refuse_without_forward
    from flwr_mvu.per_example.torch.binding import bound, plain_model
    from flwr_mvu.per_example.torch.frozen import refuse_noise_on
    from flwr_mvu.per_example.torch.objective import Objective
    from flwr_mvu.per_example.torch.running_statistics import note_moving_buffers
    from flwr_mvu.per_example.torch.sources import torch_source
    from flwr_mvu.per_example.torch.summing import model_sum, refuse_unless_it_runs

    with current_task(Update, _FOR_EXAMPLES) as task:
        if task.unit not in (EXAMPLE, PERSON):
            raise UnfitApp(_FOR_EXAMPLES)
        if physical_batch_size is not None:
            checks.integer("physical_batch_size", physical_batch_size)
        query = task.query.gradients
        at_once = 1 if task.one_at_a_time else physical_batch_size
        arguments = Arguments.of(plain_model(model), loss is None)
        check_weight(weight)
        if loss is not None:
            refuse_without_forward(plain_model(model))
        with bound(model, task.arrays, query.shapes) as own, fixed_classes(dataset, classes):
            unknown_ties = {copy: to for copy, to in own.copies.items() if copy in query.shapes}
            if task.hides_failures:  # Any other node tells the server with its payload.
                refuse_noise_on(Structure(own.frozen, unknown_ties), task.arrays)
            source = torch_source(dataset, prepare, ids, arguments, weight)
            if task.hides_failures and source.tables:
                refuse_unless_it_runs(own, loss, source.tables)
            with task.units(source, persons) as units:
                outcome, expected = task.outcome, task.expected
                total = model_sum(own, loss, units, query.bound, outcome, expected, at_once)
            note_moving_buffers(Objective(own.model, loss), source, list(own.trained.values()))
    task.total = task.query.with_votes(query.spread(total, list(own.trained)), task.outcome.norms)
    task.structure = Structure(own.frozen, own.copies)
    task.advice.update(advise_on_sum(task))
    return Message(RecordDict(), reply_to=message)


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
    """`example_level_reply` for any framework: give `MVUMod` the clipped sum of your gradients.

    Parameters
    ----------
    gradient : callable
        `gradient(weights, example)` returns the gradient of one example's loss, as a dict of arrays
        that are named like `weights`. Those are the message's arrays, and are read-only.
    dataset : sized and indexable
        Each of its rows is one example, such as an item of `list(zip(X, y))`.
    ids, persons : sequences of int or str, optional
        As in `example_level_reply`.
    classes : list of str, optional
        As in `example_level_reply`.
    weight : callable, optional
        As in `example_level_reply`.
    """
    with current_task(Update, _FOR_EXAMPLES) as task:
        if task.unit not in (EXAMPLE, PERSON):
            raise UnfitApp(_FOR_EXAMPLES)
        flat = flat_gradient(gradient, task.arrays, list(task.query.shapes))
        check_weight(weight)
        with fixed_classes(dataset, classes):
            source = plain_source(dataset, ids, weight=weight)
            with task.units(source, persons) as units, Isolation([gradient]) as own:
                total = function_sum(flat, own, task.query.gradients, units, task.outcome)
    task.total, task.structure = task.query.with_votes(total, task.outcome.norms), Structure()
    task.advice.update(advise_on_sum(task))
    return Message(RecordDict(), reply_to=message)


def example_statistics_reply(message: Message, rows: Any, persons: Any = None) -> Message:
    """Give `MVUMod` the sums that `MVUStrategy.statistics` asks for. Return it from `@app.query()`.

    The server may ask about any column of `rows`. A cell that cannot be read counts as missing.

    Parameters
    ----------
    rows : a DataFrame, or a sized and indexable collection of dicts
    persons : sequence of int or str, optional
        With `mvu-unit = "person"`: for each row, the id of its person.
    """
    with current_task(TableQuery, _FOR_STATISTICS) as task:
        owners = task.persons(persons, len(rows) if hasattr(rows, "__len__") else 0)
        table = read_table(rows, task.query.names, owners, MAX_ROWS, task.outcome)
        task.log_left_out(int(np.count_nonzero(table.weights)))
    task.total = task.query.total(*table) if table.weights.any() else task.query.blank()
    return Message(RecordDict(), reply_to=message)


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
    """Give `MVUMod` the sums that score a model. Return it from `@app.evaluate()`.

    Parameters
    ----------
    model : torch.nn.Module, or callable
        A function is called as `model(weights, input)`, with the message's arrays. Either gives a
        score for each class or label, one score for yes or no, or for regression the predictions.
    dataset, prepare
        As in `example_level_reply`. Each row is an (input, target).
    persons : sequence of int or str, optional
        With `mvu-unit = "person"`: for each row, the id of its person.
    metrics : dict, optional
        For each metric that the server has declared, `metric(outputs, target)` of one example.
        None is a torch model's own loss.
    scores : "logits", "chances" or "log-chances", optional
        What a classifier returns. By default that is found by trying it on made-up values.
    classes : list of str, optional
        As in `example_level_reply`.
    """
    with current_task(Scoring, _FOR_SCORES) as task:
        if scores not in (None, *KINDS):
            raise UnfitApp(f"scores must be one of {', '.join(KINDS)}.")
        with fixed_classes(dataset, classes):
            task.total = score_sum(task, model, dataset, prepare, persons, metrics or {}, scores)
    return Message(RecordDict(), reply_to=message)
