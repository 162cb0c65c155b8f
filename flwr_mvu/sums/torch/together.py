"""The fast path: examples of the same shape are computed together, each in a lane of its own.

Whether an example runs in a lane depends on that example and the model alone. So nothing that is
learnt from one example is kept for the next.
"""

import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from itertools import chain, compress, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flwr_mvu.mechanisms.steps.clipping import clip_factor
from flwr_mvu.sums.summing import FAILURES, Unit
from flwr_mvu.sums.torch.examples import Example, stack
from flwr_mvu.sums.torch.factors import Dense, Form, held_bytes, merged, trusted_norms
from flwr_mvu.sums.torch.lanes import Diverged, Lanes
from flwr_mvu.sums.torch.one_at_a_time import OneAtATime

_CPU_BYTES, _ACCELERATOR_BYTES = 2**26, 2**30
"""What a chunk's activations and gradients may take. Waiting examples may take as much again."""
_FEWEST, _MOST_EXAMPLES = 4, 512
"""If fewer examples fit into a chunk, one at a time is faster."""
_MOST_ROWS = 16
"""Of a person in a lane."""


class _Seeded(NamedTuple):
    """An example keeps its seed, so computing it again or in other company changes nothing."""

    unit: Unit
    seed: int
    example: Example


class _Plan(NamedTuple):
    """How the examples of one form are computed."""

    chunk: int
    """The most in a chunk, or 0 if they do not run in lanes."""
    example_bytes: int = 0


class _Computed(NamedTuple):
    gradients: dict[int, Form]
    """Of each parameter that was used."""
    shares: Tensor
    """Of the clip norm."""
    bytes_each: int


class Together:
    """A `Summer` that hands to `alone` whatever cannot run in lanes, and shares its totals."""

    def __init__(self, alone: OneAtATime, most_examples: int | None) -> None:
        self._alone, self._most = alone, min(most_examples or _MOST_EXAMPLES, _MOST_EXAMPLES)
        self._room = _CPU_BYTES if alone.parameters[0].is_cpu else _ACCELERATOR_BYTES
        self._plans: dict[Hashable, _Plan] = {}
        self._waiting: dict[Hashable, list[_Seeded]] = defaultdict(list)
        self._waiting_bytes = 0

    def add(self, unit: Unit) -> None:
        rest = iter(unit)
        rows = list(islice(rest, _MOST_ROWS + 1))
        if not 0 < len(rows) <= _MOST_ROWS:
            return self._alone.add(chain(rows, rest))
        example = Example.joined([each for _, each in rows])
        if (plan := self._plans.get(form := example.form)) is None:
            plan = self._plans[form] = self._plan(example)
        if not plan.chunk:
            return self._alone.add(rows)
        waiting = self._waiting[form]
        waiting.append(_Seeded(rows, next(self._alone.isolation.generators.seeds), example))
        self._waiting_bytes += plan.example_bytes
        if self._waiting_bytes > self._room:
            self._flush(*self._waiting)
        elif len(waiting) >= plan.chunk:
            self._flush(form)

    def take(self) -> np.ndarray:
        self._flush(*self._waiting)
        return self._alone.take()

    def _plan(self, example: Example) -> _Plan:
        """Try a made-up example of this form, so that no real one decides for the others."""
        for value in (0, 1):
            with suppress(*FAILURES):
                made_up = example.filled_with(value)
                need = self._computed([_Seeded((), 0, made_up)]).bytes_each
                size = sum(getattr(leaf, "nbytes", 8) for leaf in made_up.leaves)
                fitting = self._room // need
                return _Plan(min(self._most, fitting) if fitting >= _FEWEST else 0, size)
        return _Plan(0)

    def _flush(self, *forms: Hashable) -> None:
        for form in forms:
            chunk = self._waiting.pop(form)
            self._waiting_bytes -= len(chunk) * self._plans[form].example_bytes
            self._add_chunk(chunk)

    def _add_chunk(self, chunk: Sequence[_Seeded]) -> None:
        """Add the chunk, or split it until each example that fails in a lane is by itself."""
        if not chunk:
            return
        try:
            gradients, shares, _ = self._computed(chunk)
            norms = trusted_norms(gradients.values(), self._alone.clip_norm)
        except Diverged as branch:
            sides = branch.sides
        except FAILURES:
            if len(chunk) == 1:
                return self._alone.add(chunk[0].unit, chunk[0].seed)
            sides = torch.arange(len(chunk)) < len(chunk) // 2
        else:
            if (trusted := norms.isfinite()).all():
                return self._add_clipped(gradients, norms, shares)
            for each in compress(chunk, (~trusted).tolist()):
                self._alone.add(each.unit, each.seed)
            return self._add_chunk(list(compress(chunk, trusted.tolist())))
        for side in (sides, ~sides):
            self._add_chunk(list(compress(chunk, side.tolist())))

    def _add_clipped(self, gradients: dict[int, Form], norms: Tensor, shares: Tensor) -> None:
        alone = self._alone
        alone.outcome.norms += norms.tolist()
        weights = clip_factor(norms, alone.clip_norm * shares.double())
        for number, each in gradients.items():
            each.add_to(alone.totals[number], weights)

    def _computed(self, chunk: Sequence[_Seeded]) -> _Computed:
        return self._alone.isolation.call(self._in_lanes, chunk, may_log=False)

    def _in_lanes(self, chunk: Sequence[_Seeded]) -> _Computed:
        alone, count, first = self._alone, len(chunk), chunk[0].example
        parameters, generators = alone.parameters, alone.isolation.generators
        views = [each.detach().expand(count, *each.shape).requires_grad_() for each in parameters]
        leaves = stack([each.example for each in chunk], parameters[0])
        modes: list[Lanes] = []

        def in_a_lane(lane: Tensor, own_views: list[Tensor], own_leaves: list[Tensor]) -> Any:
            modes.append(Lanes(parameters, own_views, lane, [each.seed for each in chunk]))
            with modes[0]:
                return alone.objective.mean(first.pairs(own_leaves))

        before = generators.fingerprint()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            lane = torch.arange(count, device=parameters[0].device)
            losses, shares = torch.vmap(in_a_lane, randomness="error")(lane, views, leaves)
        mode = modes.pop()
        uses = mode.uses
        wanted = [*parameters, *views, *(use.output for use in uses)]
        found = torch.autograd.grad(losses.sum(), wanted, allow_unused=True)  # type: ignore[arg-type]
        is_bypassed = any(each is not None for each in found[: len(parameters)])
        if is_bypassed or mode.has_failed or generators.fingerprint() != before:
            raise NotImplementedError("The lanes have shared a parameter, an error or a chance.")

        forms: dict[int, list[Form]] = defaultdict(list)
        makers = [(n, Dense) for n in range(len(views))] + [(u.parameter, u.form) for u in uses]
        for (number, to_form), gradient in zip(makers, found[len(parameters) :], strict=True):
            if gradient is not None:
                forms[number].append(to_form(gradient))
        gradients = {n: merged(each, parameters[n].shape) for n, each in forms.items()}
        held = sum(map(held_bytes, gradients.values())) // count
        return _Computed(gradients, shares, mode.bytes + held + 1)
