"""The global model during a round: which part of it is trained, and how an update goes into it."""

import numpy as np

from flwr_mvu.flower.layout import Arrays, Layout, keras_statistics, running_statistics
from flwr_mvu.flower.log import warn_once
from flwr_mvu.flower.server.parts import Selection
from flwr_mvu.flower.structure import Structure


class GlobalModel:
    """The first arrays decide what is left out. With `guess`, that includes what looks constant."""

    def __init__(self, arrays: Arrays, selection: Selection, guess: bool) -> None:
        self._known = selection.apply(arrays, guess)
        self._reported = Structure()
        self.excluded = {*self._known.frozen, *self._known.copies}
        self.layout = Layout(arrays, self.excluded)
        self._variances = running_statistics(arrays)[1] | keras_statistics(arrays)[1]
        self._arrays = arrays

    def replace(self, arrays: Arrays) -> None:
        """Take the arrays of a new round."""
        layout = Layout(arrays, self.excluded)
        if layout.dimension != self.layout.dimension:
            raise ValueError("The model changed size during the run. Use a new strategy for it.")
        self._arrays, self.layout, self._reported = arrays, layout, Structure()

    def follow(self, reported: Structure) -> None:
        """Respect, for this round, what all of its nodes have said of their model."""
        shapes, known = self.layout.shapes, self._known.copies
        copies = {
            copy: original
            for copy, original in reported.copies.items()
            if copy in self._arrays and self._arrays[copy].shape == shapes.get(original)
        }
        self._reported = Structure([name for name in reported.frozen if name in shapes], copies)
        news = Structure(self._reported.frozen, {c: o for c, o in copies.items() if c not in known})
        if news:
            warn_once(
                "The nodes say that some arrays are frozen or tied, so those are kept as they are. "
                f"Add {news.advice(self._arrays)}. That saves their bytes, and nodes that hide "
                "failures need it."
            )

    def trainable(self) -> dict[str, np.ndarray]:
        """Return the privatised arrays, in at least float32: all that Flower's strategies see."""
        arrays = {name: self._arrays[name] for name in self.layout.shapes}
        return {name: a.astype(np.result_type(a, np.float32)) for name, a in arrays.items()}

    def plus(self, update: np.ndarray) -> dict[str, np.ndarray]:
        """Return `trainable` with a flat update added."""
        arrays = self.trainable()
        for name, part in self.layout.split(update):
            if name not in self._reported.frozen:
                arrays[name] += part
        return arrays

    def changes(self, trained: Arrays) -> dict[str, np.ndarray]:
        """Return what `trained` changes in the model, in the model's dtypes and with its ties."""
        changed = {}
        for name in self.layout.shapes.keys() & trained.keys() - {*self._reported.frozen}:
            dtype = self._arrays[name].dtype
            largest = np.finfo(dtype).max
            lowest = 0 if name in self._variances else -largest
            changed[name] = np.asarray(np.clip(trained[name], lowest, largest), dtype)
        for copy, original in {**self._known.copies, **self._reported.copies}.items():
            if original in changed:
                changed[copy] = changed[original]
        return changed
