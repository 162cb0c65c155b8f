"""Training a block: the runs of a grid that share a mechanism and its noise."""

import zlib
from dataclasses import dataclass

import torch
from torch import Tensor

from experiments.paper.grid.samplers import EveryBit, ExactMoments, law_of
from experiments.paper.grid.stacks import BATCHES, ConvNetStack, LinearStack
from experiments.training.sgd import MOMENTUM
from flwr_mvu import GaussianMechanism, MVUMechanism, SignMechanism, design_table
from flwr_mvu.accounting.adjacency import ZERO_OUT
from flwr_mvu.mechanisms.base import Mechanism

GAUSSIAN = "Gaussian"
SIGNSGD = "signSGD"
MVU = "MVU"
EVERY_BIT = "every bit"
EXACT_MOMENTS = "exact moments"


@dataclass(frozen=True)
class Block:
    """Runs that are trained side by side. Each has noise of its own."""

    data: str
    dataset: str
    model: str
    mechanism: str
    noise: float
    """A noise multiplier, or the epsilon of MVU's table."""
    settings: tuple[tuple[float, float], ...]
    """Each run's step size and clip norm."""
    lengths: tuple[int, ...]
    """The rounds after which the runs are tested, in rising order."""
    sampler: str
    seed: int = 0


def sampler_for(model: str) -> str:
    """Return this machine's sampler. Only the linear model without a GPU takes exact moments."""
    return EVERY_BIT if model == "convnet" or torch.cuda.is_available() else EXACT_MOMENTS


def mechanism_of(block: Block) -> Mechanism:
    """Return the plugin's mechanism for this block, at a clip norm of 1."""
    if block.mechanism == MVU:
        return MVUMechanism(design_table(block.noise), adjacency=ZERO_OUT)
    kind = {GAUSSIAN: GaussianMechanism, SIGNSGD: SignMechanism}[block.mechanism]
    return kind(block.noise, adjacency=ZERO_OUT)


class Trainer:
    """SGD with momentum for all runs of a block. Every bit is drawn on a GPU if there is one."""

    def __init__(self, block: Block) -> None:
        is_on_gpu = block.sampler == EVERY_BIT and torch.cuda.is_available()
        device = torch.device("cuda" if is_on_gpu else "cpu")
        seed = zlib.crc32(f"{block.mechanism} {block.noise:g} {block.seed}".encode())
        step_sizes, clip_norms = torch.tensor(block.settings, dtype=torch.float32, device=device).T

        self.stack: LinearStack | ConvNetStack
        if block.model == "convnet":
            self.stack = ConvNetStack(block.dataset, block.data, clip_norms, seed)
        else:
            self.stack = LinearStack(block.dataset, block.data, clip_norms)
        law = law_of(mechanism_of(block), dimension=self.stack.weights.shape[1])
        self._sampler: EveryBit | ExactMoments
        if block.sampler == EVERY_BIT:
            self._sampler = EveryBit(law, seed, device)
        else:
            self._sampler = ExactMoments(law, seed)

        self.rounds = 0
        self._steps = (step_sizes * clip_norms)[:, None]  # Reports come in clip norms.
        self._velocity = torch.zeros_like(self.stack.weights)

    def step(self) -> None:
        """Take one round in every run."""
        batch = self.rounds % BATCHES
        clients = self.stack.clients(batch)
        self._velocity.mul_(MOMENTUM).add_(self._sums(batch), alpha=1 / clients)
        self.stack.weights.addcmul_(self._steps, self._velocity, value=-1)
        self.rounds += 1

    def _sums(self, batch: int) -> Tensor:
        if isinstance(self._sampler, EveryBit):
            chunks = self.stack.gradient_chunks(batch)
            return self._sampler.sums(chunks, self.stack.clients(batch), like=self.stack.weights)
        if isinstance(self.stack, ConvNetStack):
            raise ValueError("Exact moments are for the linear model. Draw every bit.")
        return self._sampler.sums(self.stack.gradients(batch))


def train_block(block: Block) -> dict[str, object]:
    """Return the model's size, and for each length the test accuracy of each run."""
    trainer = Trainer(block)
    accuracies = []
    for length in block.lengths:
        while trainer.rounds < length:
            trainer.step()
        accuracies.append(trainer.stack.accuracies())
    return {"dimension": trainer.stack.weights.shape[1], "accuracies": accuracies}
