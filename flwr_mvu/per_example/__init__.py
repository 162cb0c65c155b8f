"""Sums of clipped per-example vectors, computed by the app's own code on the node's own data.

A *unit* is what is protected: an example, or a person with all of their rows. Each unit adds one
vector, such as its gradient or its scores, clipped to a public bound. The whole package serves one
promise: what a unit adds depends on that unit alone, so to add or remove it moves the sum by at
most that bound. docs/proofs.md has the proof. Noise is added later, by `flwr_mvu.mechanisms`.

A reply such as `example_level_reply` goes through these steps.

1. `task` holds what the mod wants summed, and gets the result.
2. `reading` yields the units of one batch. `datasets` and `classes` open the app's data set,
   `draws` has the sample and the seeds, and `ids`, `persons` and `batches` say which rows belong
   together. `splitting` makes a train and test split from the same ids.
3. A *summer* turns each unit into a vector, clips it, and adds it. `summing` has the loop, and
   `weights` the app's weight for an example.

   - `torch/` does that for the gradients of a torch model, many at once. Only it imports torch.
   - `functions` does it for a function in any framework.
   - `scores` and `score_kinds` do it for an evaluation, and `tables` reads columns for statistics.

4. `advice` tells the node's own log what looks amiss.

Around each call of the app's code, `isolation/` puts back what the call has changed, and gives it
new random numbers.
"""


class UnsupportedInputError(ValueError):
    """The model or the data set is refused whole. The text may reach the server: no data in it."""


class UnsupportedAppError(UnsupportedInputError):
    """The app cannot work, whatever its rows hold: the cause is its model, or an argument's type.

    It is raised before the library reads a row. A node that hides failures still tells the server
    of it, once, so that no budget goes on zeros.
    """


class ModelMismatchError(UnsupportedAppError):
    """The node's frozen weights are not the server's."""
