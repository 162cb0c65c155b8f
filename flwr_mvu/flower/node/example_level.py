"""The train reply for example-level privacy."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

import numpy as np
from flwr.app import Message, RecordDict

from flwr_mvu import checks
from flwr_mvu.accounting.spend import EXAMPLE
from flwr_mvu.flower.log import logger, warn_once
from flwr_mvu.flower.node.handler import Turn, current_turn, explained
from flwr_mvu.gradients import Unsuitable
from flwr_mvu.gradients.reading import Source, examples_in_batch
from flwr_mvu.gradients.summing import Outcome

if TYPE_CHECKING:
    import torch

    from flwr_mvu.gradients.torch.summer import Loss


def example_level_reply(
    message: Message,
    model: "torch.nn.Module",
    loss: "Loss",
    dataset: Any,
    *,
    ids: Sequence[int | str] | None = None,
    physical_batch_size: int = 64,
) -> Message:
    """Load the received weights, and give `MVUMod` the clipped gradient sum of the next batch.

    Return the result from the train handler. It is empty: the sum goes straight to the mod.
    Each example has random numbers of its own, and what it changes in the model, the loss or the
    data set is undone. An example that raises adds nothing.

    Parameters
    ----------
    model : torch.nn.Module
        Its `state_dict` must match the message's arrays. No BatchNorm in training mode.
    loss : callable
        Called as `loss(outputs, targets)`, with one example at a time.
    dataset : sized and indexable
        Pairs of (input, target), as a torch `Dataset` gives them.
    ids : sequence of int or str, optional
        For disjoint batches: a lasting id for each example, such as a record number. It must not
        depend on the other examples, as a position does. Without ids, an example's content decides
        its batch, so all of the data is read each round and random augmentation is refused.
    physical_batch_size : int
        The most per-example gradients that are in memory at once.
    """
    import torch

    from flwr_mvu.gradients.torch.examples import source_of
    from flwr_mvu.gradients.torch.summer import model_sum

    with explained():
        turn = _turn()
        checks.integer("physical_batch_size", physical_batch_size)
        model.load_state_dict({name: torch.tensor(array) for name, array in turn.received.items()})
        names, clip_norm = list(turn.layout.shapes), turn.terms.mechanism.clip_norm
        _hand_over(
            turn,
            source_of(dataset, ids),
            lambda examples, outcome: model_sum(model, loss, examples, names, clip_norm, outcome),
        )
    return Message(RecordDict(), reply_to=message)


def _turn() -> Turn:
    turn = current_turn.get()
    if turn is None or turn.terms.unit != EXAMPLE:
        raise Unsuitable(
            "Example-level replies need MVUMod with add-remove adjacency on the ClientApp."
        )
    return turn


def _hand_over(
    turn: Turn, source: Source, add_up: Callable[[Iterator[Any], Outcome], np.ndarray]
) -> None:
    """Give the mod the sum over this turn's batch, and log what the operator should know."""
    outcome, batches = Outcome(), turn.terms.batches
    if batches > 1 and source.ids and _are_positions(source.ids):
        warn_once(
            "The ids look like positions. If removing an example would renumber the others, "
            "epsilon does not hold. Give lasting ids, or none."
        )
    with closing(examples_in_batch(source, turn.batch, batches, outcome)) as examples:
        total = add_up(examples, outcome)
    if outcome.failed:
        logger.warning(
            "flwr-mvu: %d of %d examples failed and add nothing. The first cause: %r",
            *(outcome.failed, outcome.failed + len(outcome.norms), outcome.first_cause),
            exc_info=outcome.first_cause,
        )
        if not outcome.norms:
            raise Unsuitable("Every example failed. The first cause is in the node's own log.")
    turn.clipped_sum = total


def _are_positions(ids: Sequence[object]) -> bool:
    return all(str(identity) == str(position) for position, identity in enumerate(ids))
