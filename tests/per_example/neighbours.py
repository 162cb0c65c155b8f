"""Running one example in a chosen lane, beside chosen neighbours."""

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from flwr_mvu.per_example.draws import insecure_fixed_draws
from flwr_mvu.per_example.reading import units_in_batch
from flwr_mvu.per_example.summing import BatchOutcome
from flwr_mvu.per_example.torch import chunks, lane_summer
from flwr_mvu.per_example.torch.arguments import Arguments
from flwr_mvu.per_example.torch.binding import Binding
from flwr_mvu.per_example.torch.lane_summer import LaneSummer
from flwr_mvu.per_example.torch.one_at_a_time import OneAtATime
from flwr_mvu.per_example.torch.self_test import LaneVerdict
from flwr_mvu.per_example.torch.sources import torch_source
from flwr_mvu.per_example.torch.summing import model_sum
from flwr_mvu.per_example.torch.widths import Width

WIDTH = 13
"""No multiple of a vector register, so kernels round the last lanes differently."""
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no GPU.")
on_each_device = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])


def exact_sum(model, data, loss=F.cross_entropy, expected=1, most_at_once=None, order=None):
    """Return the clipped sum without noise, for a clip norm of 1. Rows are read in their order."""
    source = torch_source(data, None, None, Arguments.of(model, False))
    trained = {name: each for name, each in model.named_parameters() if each.requires_grad}
    trained = {name: trained[name] for name in order or trained}
    binding = Binding(model, trained, [], {}, list(model.state_dict(keep_vars=True).values()))
    with insecure_fixed_draws(7), units_in_batch(source, BatchOutcome()) as units:
        return model_sum(binding, loss, units, 1, BatchOutcome(), expected, most_at_once)


def first_rows_bits(monkeypatch):
    """Return a function that sums a data set with given lanes, whatever the node's own test says.

    It returns the bytes of what the first row had in its lane, or None if that has left the lanes.
    """
    seen, add, add_alone = {}, LaneSummer._add_clipped, OneAtATime.add

    def noting(self, computed, chunk):
        for lane in np.flatnonzero(chunk.numbers == 0):
            parts = (part[lane] for form in computed.gradients.values() for part in form)
            seen["bytes"] = b"".join(part.double().cpu().numpy().tobytes() for part in parts)
            seen["bytes"] += computed.norms[lane].tobytes()
        return add(self, computed, chunk)

    def noting_alone(self, unit, seed=None):
        unit = list(unit)
        if unit[0][0] == 0:
            seen["bytes"] = None
        return add_alone(self, unit, seed)

    monkeypatch.setattr(LaneSummer, "_add_clipped", noting)
    monkeypatch.setattr(OneAtATime, "add", noting_alone)
    monkeypatch.setattr(lane_summer, "fastest_width", lambda *_: Width(WIDTH, is_filled=False))
    monkeypatch.setattr(lane_summer, "verdict_on", lambda *_: LaneVerdict.OWN_PLACE)

    def run(model, data, lanes, loss=F.cross_entropy):
        seen.clear()
        monkeypatch.setattr(chunks, "draw_lanes", lambda *_: np.array(lanes))
        exact_sum(model, data, loss)
        return seen["bytes"]

    return run


def hostile(draw):
    """Yield a kind of neighbour at a time."""
    if not draw().is_floating_point():
        yield from (draw, lambda: 0 * draw(), lambda: draw() + 20 * (torch.rand(()) < 0.3))
        return
    for factor in (1.0, 0.0, torch.nan, torch.inf, 1e37, 1e-42):
        yield lambda factor=factor: draw() * factor
