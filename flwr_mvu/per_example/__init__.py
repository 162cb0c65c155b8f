"""Sums of clipped vectors, which one example or person moves by at most the clip norm.

docs/proofs.md has the proof. Only `torch/` imports torch.
"""


class Unsuitable(ValueError):
    """The model or the data set is refused whole. The text may reach the server: no data in it."""


class UnfitApp(Unsuitable):
    """The app cannot work, whatever its rows hold: the cause is its model, or an argument's type.

    It is raised before the library reads a row. A node that hides failures still tells the server
    of it, once, so that no budget goes on zeros.
    """


class OtherModel(UnfitApp):
    """The node's frozen weights are not the server's."""
