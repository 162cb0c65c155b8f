"""The clipped gradient sum of a torch model."""

from collections.abc import Iterable

import numpy as np
import torch

from flwr_mvu.gradients.isolation import Isolation
from flwr_mvu.gradients.summing import Outcome, clipped_sum
from flwr_mvu.gradients.torch.binding import Binding
from flwr_mvu.gradients.torch.examples import Example
from flwr_mvu.gradients.torch.objective import Loss, Objective
from flwr_mvu.gradients.torch.one_at_a_time import OneAtATime


def model_sum(
    binding: Binding, loss: Loss, examples: Iterable[Example], clip_norm: float, outcome: Outcome
) -> np.ndarray:
    """Return the flat sum of the examples' clipped gradients, over `binding.trained`."""
    objective, parameters = Objective(binding.model, loss), list(binding.trained.values())
    with Isolation([binding.model, loss], trained=parameters) as isolation, torch.enable_grad():
        summer = OneAtATime(objective, parameters, clip_norm, isolation, outcome)
        return clipped_sum(examples, summer)
