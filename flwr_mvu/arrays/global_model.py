"""The global model during a round: which part of it is trained, and how an update goes into it."""

import numpy as np

from flwr_mvu.arrays.constants import keras_statistics, running_statistics
from flwr_mvu.arrays.selection import ArraySelection
from flwr_mvu.arrays.structure import Structure
from flwr_mvu.log import log_once
from flwr_mvu.queries.update import Arrays, Update


class GlobalModel:
    """The first arrays decide what is left out. With `guess`, that includes what looks constant."""

    def __init__(
        self, arrays: Arrays, selection: ArraySelection, guess: bool, clip_norm: float
    ) -> None:
        self._known = selection.apply(arrays, guess)
        self._reported, self._arrays = Structure(), arrays
        self.query = Update.of(arrays, {*self._known.frozen, *self._known.copies}, clip_norm)
        self._variances = running_statistics(arrays)[1] | keras_statistics(arrays)[1]

    def replace(self, arrays: Arrays) -> None:
        """Take the arrays of a new round."""
        query = Update.of(arrays, self.query.excluded, self.query.clip_norm)
        if query.dimension != self.query.dimension:
            raise ValueError("The model changed size during the run. Use a new strategy for it.")
        self._arrays, self.query, self._reported = arrays, query, Structure()

    def follow(self, reported: Structure) -> None:
        """Respect, for this round, what all of its nodes have said of their model."""
        shapes, known = self.query.shapes, self._known.copies
        copies = {
            copy: original
            for copy, original in reported.copies.items()
            if copy in self._arrays and self._arrays[copy].shape == shapes.get(original)
        }
        self._reported = Structure([name for name in reported.frozen if name in shapes], copies)
        news = Structure(self._reported.frozen, {c: o for c, o in copies.items() if c not in known})
        if news:
            log_once(
                "The nodes say that some arrays are frozen or tied, so those are kept as they are. "
                f"Add {news.advice(self._arrays)}. That saves their bytes, and real nodes "
                "refuse the run without it."
            )

    def trainable(self) -> dict[str, np.ndarray]:
        """Return the privatised arrays, in at least float32: all that Flower's strategies see."""
        arrays = {name: self._arrays[name] for name in self.query.shapes}
        return {name: a.astype(np.result_type(a, np.float32)) for name, a in arrays.items()}

    def plus(self, update: Arrays, divisor: float) -> dict[str, np.ndarray]:
        """Return `trainable` with a part of the update added."""
        arrays = self.trainable()
        for name in update.keys() - {*self._reported.frozen}:
            arrays[name] += update[name] / divisor
        return arrays

    def changes(self, trained: Arrays) -> dict[str, np.ndarray]:
        """Return what `trained` changes in the model, in the model's dtypes and with its ties."""
        changed = {}
        for name in self.query.shapes.keys() & trained.keys() - {*self._reported.frozen}:
            dtype = self._arrays[name].dtype
            largest = np.finfo(dtype).max
            lowest = 0 if name in self._variances else -largest
            changed[name] = np.asarray(np.clip(trained[name], lowest, largest), dtype)
        for copy, original in {**self._known.copies, **self._reported.copies}.items():
            if original in changed:
                changed[copy] = changed[original]
        return changed
