"""The peer: Opacus in each silo, with Poisson sampling and the PRV accountant, and FedAvg.

It gets what our app has: the same features, a private mean to centre them, and server momentum.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from opacus import PrivacyEngine
from opacus.accountants import PRVAccountant
from opacus.utils.uniform_sampler import UniformWithReplacementSampler
from scipy.optimize import brentq
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import DataLoader, TensorDataset

from experiments.support.results import Row
from experiments.training.silos import SiloSetup
from flwr_mvu.vision import centring, models, recipes
from flwr_mvu.vision.features import Examples

_MEAN_SHARE = 0.02
"""The part of the budget, in squared signal to noise, that the mean takes."""
_FLOAT32_BYTES = 4


@dataclass(frozen=True)
class PeerRun:
    """One run. Each round is one expected pass: `local_steps` batches at a rate of 1 over that."""

    setup: SiloSetup
    step_factor: float
    """Times the step at which noise moves a weight as far as it does in our app."""
    local_steps: int = 4
    rounds: int = 30
    momentum: float = 0.5
    centred: bool = True
    seed: int = 0

    @property
    def sample_rate(self) -> float:
        """The chance that an example is in a batch."""
        return 1 / self.local_steps

    @property
    def pays_for_mean(self) -> bool:
        """Whether the run centres its features, which only scattering features need."""
        return self.centred and self.setup.model == "scatter"


class Calibration(NamedTuple):
    """The noise multipliers of the steps and of the mean, and the epsilon of both."""

    step_noise: float
    mean_noise: float
    epsilon: float


class PrivateTraining(NamedTuple):
    """What Opacus makes of a model, its optimiser, the cross-entropy and a loader."""

    model: Any
    optimiser: Any
    loss: Any
    loader: Any


def make_private(
    model: nn.Module, optimiser: Any, loader: Any, mode: str, noise: float, **options: Any
) -> PrivateTraining:
    """Wrap training with Opacus, at a clip norm of 1. `mode` is "hooks" or "ghost"."""
    loss = nn.CrossEntropyLoss()
    private_model, private_optimiser, *wrapped_loss, private_loader = PrivacyEngine().make_private(
        module=model,
        optimizer=optimiser,
        criterion=loss,
        data_loader=loader,
        noise_multiplier=noise,
        max_grad_norm=1.0,
        grad_sample_mode=mode,
        **options,
    )
    if wrapped_loss:  # Only ghost clipping wraps the loss.
        [loss] = wrapped_loss
    return PrivateTraining(private_model, private_optimiser, loss, private_loader)


def calibrated(run: PeerRun) -> Calibration:
    """Return the least noise that keeps the run within its budget."""
    steps = run.rounds * run.local_steps
    return _calibration(
        run.setup.epsilon, run.setup.delta, steps, run.sample_rate, with_mean=run.pays_for_mean
    )


@cache
def _calibration(
    epsilon: float, delta: float, steps: int, rate: float, *, with_mean: bool
) -> Calibration:
    def mean_noise(step_noise: float) -> float:
        return step_noise / (rate * (steps * _MEAN_SHARE) ** 0.5)

    def spent(step_noise: float) -> float:
        accountant = PRVAccountant()
        accountant.history = [(step_noise, rate, steps)]
        if with_mean:
            accountant.history.append((mean_noise(step_noise), 1.0, 1))
        return accountant.get_epsilon(delta, eps_error=0.002 * epsilon)

    guess = rate * steps**0.5 * 4 / epsilon
    root = brentq(lambda noise: spent(noise) - epsilon, 0.8 * guess, 3 * guess, rtol=5e-4)
    step_noise = 1.001 * root  # On the safe side of the root.
    return Calibration(step_noise, mean_noise(step_noise), float(spent(step_noise)))


def train_peer(run: PeerRun) -> Row:
    """Return the run's accuracy, its epsilon and a silo's upload."""
    warnings.simplefilter("ignore")
    train, held_out, silo_rows = run.setup.examples()
    calibration = calibrated(run)
    torch.manual_seed(run.seed)
    inputs = torch.from_numpy(train.inputs)
    labels = torch.from_numpy(train.labels)
    silos = [TensorDataset(inputs[rows], labels[rows]) for rows in silo_rows]
    if run.pays_for_mean:
        held_out = _centre(silos, held_out, calibration.mean_noise)

    model = models.model_for(train.inputs)
    silo_size = len(labels) // run.setup.nodes
    step_size = _step_size(run, calibration.step_noise, silo_size)
    # Opacus takes its divisor from this loader. The batches are drawn in `_local_pass`.
    loader = DataLoader(TensorDataset(labels[:silo_size]), math.ceil(silo_size / run.local_steps))
    private = make_private(
        model,
        torch.optim.SGD(model.parameters(), lr=step_size),
        loader,
        mode="hooks" if run.setup.model == "convnet" else "ghost",
        noise=calibration.step_noise,
    )

    weights = parameters_to_vector(model.parameters()).detach()
    velocity = torch.zeros_like(weights)
    for _ in range(run.rounds):
        velocity *= run.momentum
        for silo in silos:
            vector_to_parameters(weights.clone(), model.parameters())
            _local_pass(private, silo, run.sample_rate)
            update = parameters_to_vector(model.parameters()).detach() - weights
            velocity += update / len(silos)
        weights += velocity
    vector_to_parameters(weights, model.parameters())

    uploaded_floats = len(weights) * run.rounds
    if run.pays_for_mean:
        uploaded_floats += train.inputs.shape[1]
    return {
        "accuracy": models.accuracy(model, held_out),
        "epsilon": calibration.epsilon,
        "upload": _FLOAT32_BYTES * uploaded_floats,
    }


def _step_size(run: PeerRun, step_noise: float, silo_size: int) -> float:
    noise_per_step = step_noise / (run.sample_rate * silo_size)
    noise_of_run = noise_per_step * (run.rounds * run.local_steps / run.setup.nodes) ** 0.5
    return run.step_factor * recipes.WEIGHT_NOISE / noise_of_run * (1 - run.momentum)


def _local_pass(private: PrivateTraining, silo: TensorDataset, sample_rate: float) -> None:
    for rows in UniformWithReplacementSampler(num_samples=len(silo), sample_rate=sample_rate):
        batch, targets = silo[torch.tensor(rows, dtype=torch.int64)]
        private.optimiser.zero_grad()
        private.loss(private.model(batch), targets).backward()
        private.optimiser.step()


def _centre(silos: list[TensorDataset], held_out: Examples, noise: float) -> Examples:
    """Project the private mean's direction out of the silos, and return `held_out` without it."""
    silo_inputs = [silo.tensors[0] for silo in silos]
    direction = _mean_direction(silo_inputs, noise)
    held_out_inputs = torch.tensor(held_out.inputs)
    for inputs in (held_out_inputs, *silo_inputs):
        inputs.addr_(inputs @ direction, direction, alpha=-1)
    return Examples(held_out_inputs.numpy(), held_out.labels)


def _mean_direction(silo_inputs: list[Tensor], noise: float) -> Tensor:
    """Each silo adds Gaussian noise to the sum of its examples, scaled to norm 1."""
    sums = [(1 / inputs.norm(dim=1)) @ inputs for inputs in silo_inputs]
    noisy_sums = [each + noise * torch.randn_like(each) for each in sums]
    total = torch.stack(noisy_sums).sum(dim=0)
    return torch.tensor(centring.mean_direction(total[None].numpy()))
