"""Scores many small batches in one call, since for those the calls are most of the cost."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from iacv_torch.engines.traced.graph.replay import Replayed
from iacv_torch.engines.traced.objective.reader import Reading
from iacv_torch.engines.traced.rules.scoring import Scorer, Scores
from iacv_torch.shadows.groups import ShadowStack, Tensors


class SideBySide:
    """Joined batches, each under a few shadows of its own. `own` is (batches, rows), and sorted."""

    def __init__(
        self, reading: Reading, stacked: tuple[bool, ...], own: Tensor, device: torch.device
    ) -> None:
        self._reading, self._stacked = reading, stacked
        within = own - own[:, :1]
        shadows = own[:, :1] + torch.arange(int(within.max()) + 1)
        self._shadows, self._own = shadows.minimum(own[:, -1:]).to(device), within.to(device)

    def scores(self, stack: ShadowStack, real_buffers: Tensors) -> Scores:
        reading, shape = self._reading, self._shadows.shape
        relative = stack.relative
        derived, key = reading.trace.derived, ("side by side", self._stacked, shape)
        shadows, buffers = ([t[self._shadows] for t in ts] for ts in (stack.weights, stack.buffers))
        groups = shadows, buffers, [self._own], reading.constants, reading.weights, real_buffers
        if key not in derived:
            # The scorer records itself on first use, which it must not do inside `vmap`.
            _one(reading, relative, *self._nth(0, *groups))
            derived[key] = Replayed(
                partial(_all, replace(reading, constants=[]), relative, self._stacked)
            )
            try:
                derived[key](None, *groups)
            except (RuntimeError, NotImplementedError):  # an operator that can't be mapped again
                derived[key] = None
        if derived[key]:
            (results,) = derived[key](None, *groups)
        else:
            each = [
                _one(reading, relative, *self._nth(number, *groups)) for number in range(shape[0])
            ]
            results = [torch.stack(parts) for parts in zip(*each, strict=True)]
        held_out, trained = (parts.transpose(0, 1).flatten(1) for parts in results[:2])
        return Scores(held_out, trained, results[2].flatten(0, 1) if results[2:] else None)

    def _nth(self, number: int, *groups: Tensors) -> list[Tensors]:
        pairs = zip(groups[3], self._stacked, strict=True)
        constants = [value[number] if differs else value for value, differs in pairs]
        return [*([t[number] for t in group] for group in groups[:3]), constants, *groups[4:]]


def _one(reading: Reading, relative: bool, *groups: Tensors) -> list[Tensor]:
    shadows, buffers, (own,), constants, weights, real_buffers = groups
    reading = replace(reading, weights=weights, constants=constants)
    scores = Scorer.of(reading.trace)(reading, real_buffers, shadows, buffers, own, relative)
    predictions = [] if scores.predictions is None else [scores.predictions]
    return [scores.held_out, scores.trained, *predictions]


def _all(
    reading: Reading, relative: bool, stacked: tuple[bool, ...], *groups: Tensors
) -> list[Tensors]:
    axes = 0, 0, 0, [0 if differs else None for differs in stacked], None, None
    # Not a partial, whose arguments torch 2.6 would print to name it.
    return [torch.func.vmap(lambda *own: _one(reading, relative, *own), axes)(*map(list, groups))]
