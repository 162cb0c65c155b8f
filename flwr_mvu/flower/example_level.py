"""The train reply for example-level privacy."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from flwr.app import Message, RecordDict

from flwr_mvu import checks
from flwr_mvu.accounting.spend import EXAMPLE
from flwr_mvu.flower.handler import current_turn
from flwr_mvu.flower.records import Refusal

if TYPE_CHECKING:
    import torch

    from flwr_mvu.vision.per_example import Loss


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

    Parameters
    ----------
    model : torch.nn.Module
        Its `state_dict` must match the message's arrays. No BatchNorm in training mode.
    loss : callable
        Called as `loss(outputs, targets)`, with one example at a time.
    dataset : sized and indexable
        Pairs of (input, target), as a torch `Dataset` gives them.
    ids : sequence of int or str, optional
        A lasting id for each example, such as a record number. It must not depend on the other
        examples, as a position does. Without ids, an example's content decides its batch, so all
        of the data is read each round and random augmentation is refused.
    physical_batch_size : int
        The most per-example gradients that are in memory at once.
    """
    import torch

    from flwr_mvu.vision.batches import examples_in_batch
    from flwr_mvu.vision.per_example import clipped_gradient_sum

    turn = current_turn.get()
    if turn is None or turn.terms.unit != EXAMPLE:
        raise Refusal(
            "example_level_reply needs MVUMod with add-remove adjacency on the ClientApp."
        )
    checks.integer("physical_batch_size", physical_batch_size)
    model.load_state_dict({name: torch.tensor(array) for name, array in turn.received.items()})
    turn.clipped_sum = clipped_gradient_sum(
        model,
        loss,
        examples_in_batch(dataset, ids, turn.batch, turn.terms.batches),
        names=list(turn.layout.shapes),
        clip_norm=turn.terms.mechanism.clip_norm,
        physical_batch_size=physical_batch_size,
    )
    return Message(RecordDict(), reply_to=message)
