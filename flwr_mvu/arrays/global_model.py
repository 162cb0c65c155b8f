"""The global model during a round: which part of it is trained, and how an update goes into it."""

from collections.abc import Mapping

import numpy as np

from flwr_mvu.arrays.constants import keras_statistics, running_statistics
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.log import log_once
from flwr_mvu.queries.update import Arrays, Update


class GlobalModel:
    """The server's arrays, of which an optimiser sees and changes only the trained ones.

    Parameters
    ----------
    arrays : dict
        The first model.
    structure : Structure
        Its arrays that get no update of their own, in any round.
    clip_norm : float
        The bound on each unit's update.

    Attributes
    ----------
    query : Update
        The trained arrays as one vector.
    statistics : set of str
        The names of the arrays that look like BatchNorm's running means and variances.
    """

    def __init__(self, arrays: Arrays, structure: Structure, clip_norm: float) -> None:
        self.query = Update.of(arrays, {*structure.frozen, *structure.copies}, clip_norm)
        self._arrays = arrays
        self._known = structure
        self._reported = Structure()
        """What the nodes have said of their model in this round."""
        self._reported_frozen: set[str] = set()
        """What they have last called frozen."""
        by_name = running_statistics(arrays)
        by_shape = keras_statistics(arrays)
        self.statistics = by_name.names | by_shape.names
        self._variances = by_name.variances | by_shape.variances

    @property
    def copies(self) -> Mapping[str, str]:
        """Each array that is known to be tied, with the one whose values it takes."""
        return self._known.copies

    @property
    def constants(self) -> set[str]:
        """The names of the arrays that training leaves as they are."""
        trained = self.query.shapes.keys() - self._reported_frozen
        followers = {copy for copy, original in self.copies.items() if original in trained}
        return self._arrays.keys() - trained - followers

    @property
    def roundable(self) -> set[str]:
        """The names of the trained arrays, but for variances, which must not fall below zero."""
        return self.query.shapes.keys() - self._reported_frozen - self._variances

    def replace(self, arrays: Arrays) -> None:
        """Take the arrays of a new round, or raise ValueError if their size has changed."""
        query = Update.of(arrays, self.query.excluded, self.query.clip_norm)
        if query.dimension != self.query.dimension:
            raise ValueError("The model changed size during the run. Use a new strategy for it.")
        self.query = query
        self._arrays = arrays
        self._reported = Structure()

    def follow(self, reported: Structure) -> None:
        """Respect, for this round, what all of its nodes have said of their model."""
        shapes = self.query.shapes
        frozen = [name for name in reported.frozen if name in shapes]
        copies = {
            copy: original
            for copy, original in reported.copies.items()
            if copy in self._arrays and self._arrays[copy].shape == shapes.get(original)
        }
        self._reported = Structure(frozen, copies)
        self._reported_frozen = set(frozen)

        new_copies = {copy: copies[copy] for copy in copies if copy not in self._known.copies}
        undeclared = Structure(frozen, new_copies)
        if undeclared:
            log_once(
                "The nodes say that some arrays are frozen or tied, so those are kept as they are. "
                f"Add {undeclared.advice(self._arrays)}. That saves their bytes, and real nodes "
                "refuse the run without it."
            )

    def trainable(self) -> dict[str, np.ndarray]:
        """Return copies of the trained arrays, in at least float32."""
        copies = {}
        for name in self.query.shapes:
            array = self._arrays[name]
            copies[name] = array.astype(np.result_type(array, np.float32))
        return copies

    def plus(self, update: Arrays, divisor: float) -> dict[str, np.ndarray]:
        """Return the trainable arrays plus `update / divisor`."""
        arrays = self.trainable()
        for name in update.keys() - set(self._reported.frozen):
            arrays[name] += update[name] / divisor
        return arrays

    def changes(self, trained: Arrays) -> dict[str, np.ndarray]:
        """Return what `trained` changes in the model, in the model's dtypes and with its ties.

        Values stay finite in their dtype, and running variances stay non-negative.
        """
        changed = {}
        names = (self.query.shapes.keys() & trained.keys()) - set(self._reported.frozen)
        for name in names:
            dtype = self._arrays[name].dtype
            highest = np.finfo(dtype).max
            lowest = 0 if name in self._variances else -highest
            changed[name] = np.asarray(np.clip(trained[name], lowest, highest), dtype)
        for copy, original in {**self._known.copies, **self._reported.copies}.items():
            if original in changed:
                changed[copy] = changed[original]
        return changed
