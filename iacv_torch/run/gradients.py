"""Computes the gradients of a group's shadows on one update, over the batches of all ranks.

Nothing in here changes a shadow, so it may be repeated.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch

from iacv_torch.engines.choice import EngineChoice
from iacv_torch.engines.protocol import StepReading
from iacv_torch.rules.rule import plus
from iacv_torch.run.edits import edited
from iacv_torch.shadows.groups import ShadowGroup, ShadowStack, Tensors
from iacv_torch.shadows.ranks import Ranks


def of_group(
    group: ShadowGroup, readings: Sequence[StepReading], engines: EngineChoice, ranks: Ranks
) -> tuple[Tensors, Tensors]:
    """Return the gradients and the new carried state of this rank's shadows. All ranks call it."""
    mine: tuple[Tensors, Tensors] = [], list(group.bank.buffers.values())
    error = None
    for owner, stack in group.lent_stacks():
        try:
            gradients, carried = of_stack(stack, readings, engines)
        except Exception as caught:  # raised below, once no rank is waiting for this one
            gradients, carried, error = stack.weights, stack.buffers, caught
        found = ranks.mean(gradients, owner), ranks.from_first(carried, owner)
        if owner == ranks.rank:
            mine = found
    with ranks.together():
        if error:
            raise error
    return mine


def of_stack(
    stack: ShadowStack, readings: Sequence[StepReading], engines: EngineChoice
) -> tuple[Tensors, Tensors]:
    """Return a stack's gradients and new carried state, on this rank's batches.

    The engine takes the batches in runs, between which a hook has edited the carried state.
    """
    if not readings:
        return [torch.zeros_like(weights) for weights in stack.weights], stack.buffers
    starts = [at for at, reading in enumerate(readings) if reading.real.edits or not at]
    total: Tensors = []
    carried = stack.buffers
    for start, stop in pairwise([*starts, len(readings)]):
        if edits := readings[start].real.edits:
            stack = replace(
                stack, buffers=edited(list(engines.reruns.model.carried), carried, edits)
            )
        found, carried = engines.engine.gradients(list(readings[start:stop]), stack)
        if total:
            total = plus(total, found)
        else:  # the engine's next call may write to the same memory
            total = found if stop == len(readings) else [part.clone() for part in found]
    return total, carried
