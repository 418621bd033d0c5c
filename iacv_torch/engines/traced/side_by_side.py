"""Scores many small batches in one call, since for those the calls are most of the cost.

The batches' constants are stacked, each batch is given the few shadows that it needs, and the
`Scorer` is mapped over the batches.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from iacv_torch.engines.traced.graph.replay import Replayed
from iacv_torch.engines.traced.objective.reader import Reading
from iacv_torch.engines.traced.rules.scoring import Scorer, Scores
from iacv_torch.shadows.groups import ShadowStack, Tensors


class SideBySide:
    """Joined batches, of which `reading` has the constants. `stacked` says which of those differ.

    `shadow_of_row` is (batches, rows), and ascends.
    """

    def __init__(
        self,
        reading: Reading,
        stacked: tuple[bool, ...],
        shadow_of_row: Tensor,
        device: torch.device,
    ) -> None:
        self._reading, self._stacked = reading, stacked
        first, last = shadow_of_row[:, :1], shadow_of_row[:, -1:]
        within = shadow_of_row - first
        # (batches, shadows). A batch that needs fewer than the others repeats its last.
        self._shadows = (first + torch.arange(int(within.max()) + 1)).minimum(last).to(device)
        self._within = within.to(device)

    def scores(self, stack: ShadowStack, real: Tensors, real_buffers: Tensors) -> Scores:
        reading, relative = self._reading, stack.relative
        shadows = [weights[self._shadows] for weights in stack.weights]
        buffers = [values[self._shadows] for values in stack.buffers]
        groups = shadows, buffers, [self._within], reading.constants, real, real_buffers
        key = SideBySide, self._stacked, self._shadows.shape, relative
        if mapped := reading.trace.once(key, lambda: self._mapped(relative, groups)):
            (results,) = mapped(None, *groups)
        else:
            batches = range(len(self._shadows))
            each = [_one(reading, relative, *self._nth(number, *groups)) for number in batches]
            results = [torch.stack(parts) for parts in zip(*each, strict=True)]
        held_out, trained = (parts.transpose(0, 1).flatten(1) for parts in results[:2])
        return Scores(held_out, trained, results[2].flatten(0, 1) if results[2:] else None)

    def _mapped(self, relative: bool, groups: tuple[Tensors, ...]) -> Replayed | None:
        """The scorer over all batches. None if it has an operator that can't be mapped again."""
        # The scorer records itself on first use, which it must not do inside `vmap`.
        _one(self._reading, relative, *self._nth(0, *groups))
        without_constants = replace(self._reading, constants=[])
        mapped = Replayed(partial(_all, without_constants, relative, self._stacked))
        try:
            mapped(None, *groups)
        except RuntimeError:
            return None
        return mapped

    def _nth(self, number: int, *groups: Tensors) -> list[Tensors]:
        pairs = zip(groups[3], self._stacked, strict=True)
        constants = [value[number] if differs else value for value, differs in pairs]
        return [*([t[number] for t in group] for group in groups[:3]), constants, *groups[4:]]


def _one(reading: Reading, relative: bool, *groups: Tensors) -> list[Tensor]:
    shadows, buffers, (shadow_of_row,), constants, weights, real_buffers = groups
    reading = replace(reading, weights=weights, constants=constants)
    scores = Scorer.of(reading.trace)(
        reading, real_buffers, shadows, buffers, shadow_of_row, relative
    )
    predictions = [] if scores.predictions is None else [scores.predictions]
    return [scores.held_out, scores.trained, *predictions]


def _all(
    reading: Reading, relative: bool, stacked: tuple[bool, ...], *groups: Tensors
) -> list[Tensors]:
    axes = 0, 0, 0, [0 if differs else None for differs in stacked], None, None
    # Not a partial, whose arguments torch 2.6 would print to name it.
    return [
        torch.func.vmap(lambda *parts: _one(reading, relative, *parts), axes)(*map(list, groups))
    ]
