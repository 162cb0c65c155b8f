"""The paper's grids of hyperparameters, and the parts of them that a small machine runs."""

import itertools
from dataclasses import dataclass, replace

import torch

from experiments.paper.grid.blocks import GAUSSIAN, MVU, SIGNSGD, Block, sampler_for
from flwr_mvu.vision.datasets import SAMPLE

_STEP_SIZES = (0.01, 0.03, 0.1)
_CLIP_NORMS = (0.25, 0.5, 1, 2, 4, 8)


@dataclass(frozen=True)
class SettingsGrid:
    """Every combination of these values, for one data set and model. The defaults are MNIST's."""

    dataset: str
    model: str
    lengths: tuple[int, ...] = (500, 1000, 2000, 3000, 5000)
    noise_multipliers: tuple[float, ...] = (0.5, 1, 2, 3, 5)
    table_epsilons: tuple[float, ...] = (0.25, 0.5, 0.75, 1, 2, 3, 5)
    settings: tuple[tuple[float, float], ...] = tuple(itertools.product(_STEP_SIZES, _CLIP_NORMS))
    """Step sizes with clip norms. A pair that is listed again is run again."""

    def blocks(self, data: str, seed: int) -> list[Block]:
        """Return the blocks to train, one for each mechanism and noise."""
        noises = {
            GAUSSIAN: self.noise_multipliers,
            SIGNSGD: self.noise_multipliers,
            MVU: self.table_epsilons,
        }
        return [
            Block(
                data,
                self.dataset,
                self.model,
                mechanism,
                noise,
                self.settings,
                self.lengths,
                sampler=sampler_for(self.model),
                seed=seed,
            )
            for mechanism in noises
            for noise in noises[mechanism]
        ]


MNIST = SettingsGrid("mnist", "scatter")
CIFAR10 = SettingsGrid("cifar10", "scatter", lengths=(1000, 2000, 3000, 5000, 10_000, 15_000))
CONVNET = SettingsGrid("mnist", "convnet")
WHOLE = (MNIST, CIFAR10, CONVNET)

CIFAR10_SUBSET = replace(
    CIFAR10,
    lengths=(1000,),
    noise_multipliers=(1, 2, 5),
    table_epsilons=(0.5, 2, 5),
    settings=((0.01, 0.25), (0.01, 0.5)),
)
CONVNET_SUBSET = replace(
    CONVNET, lengths=(500,), noise_multipliers=(2,), table_epsilons=(2,), settings=((0.03, 1),)
)
# Tables of epsilon 0.5, 1 and 2 cost what noise multipliers of 5, 3 and 2 do, to within 1%.
QUICK = replace(
    MNIST,
    lengths=(500,),
    noise_multipliers=(2, 3, 5),
    table_epsilons=(0.5, 1, 2),
    settings=((0.01, 0.5), (0.03, 0.25), (0.01, 1)),
)
QUICK_ON_SAMPLE = replace(
    QUICK,
    noise_multipliers=(2, 3),
    table_epsilons=(1, 2),
    settings=((0.01, 0.25), (0.01, 0.5)) * 6,
)
"""With few clients, runs vary more and cost less, so each is repeated."""


def quick_grid(data: str) -> SettingsGrid:
    """Return the smallest grid that shows the mechanisms' order on this source of MNIST."""
    return QUICK_ON_SAMPLE if data == SAMPLE else QUICK


def grids_for(size: str, data: dict[str, str]) -> list[SettingsGrid]:
    """Return the grids that a reproduction of this size runs on the data sets that it has."""
    if size == "quick":
        return [quick_grid(data["mnist"])]
    cifar10 = CIFAR10 if torch.cuda.is_available() else CIFAR10_SUBSET
    grids = WHOLE if size == "full" else (MNIST, cifar10, CONVNET_SUBSET)
    return [grid for grid in grids if grid.dataset in data]
