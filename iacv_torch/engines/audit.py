"""The audit of `exact`: `refit`'s gradients, less the ways in which it is meant to differ."""

from typing import Any

import torch
from torch import Tensor

from iacv_torch.engines.refit.engine import RefitEngine
from iacv_torch.engines.traced.engine import TracedReading
from iacv_torch.engines.traced.graph.nodes import Node
from iacv_torch.engines.traced.objective.reader import Reading
from iacv_torch.engines.traced.rules.rule import plus
from iacv_torch.shadows.groups import ShadowStack, Tensors


def audit_gradients(
    refit: RefitEngine, readings: list[TracedReading], stack: ShadowStack
) -> tuple[Tensors, Tensors]:
    """Kept rows get the real step's random masks, and a penalty keeps its full weight."""
    gradients, buffers = refit.gradients(list(readings), stack, real_draws=True)
    for reading in readings:
        owners = stack.positions(reading.real.indices)
        for shadow in range(stack.count if len(owners) else 0):
            keep = owners != shadow
            share = keep.any() if refit.sums else keep.double().mean()
            if missing := reading.real.scale * (1 - float(share)):
                weights: Tensors = [values[shadow] for values in stack.weights]
                weights = plus(reading.values.weights, weights) if stack.relative else weights
                penalty = _penalty_gradient(reading.values, weights, keep)
                for total, part in zip(gradients, penalty, strict=True):
                    total[shadow].add_(part, alpha=missing)
    return gradients, buffers


def _penalty_gradient(reading: Reading, shadow: Tensors, keep: Tensor) -> Any:
    trace = reading.trace
    if "penalty" not in trace.derived:
        nothing = Node()
        loss = trace.terms.rebuild(lambda term: trace.masked(term, nothing))
        loss = Node(torch.ops.aten.mul.Tensor, loss, trace.runs) if trace.runs else loss
        trace.derived["penalty"] = trace.function([loss], [trace.keep, nothing])
    keep = keep.to(shadow[0])

    def penalty(weights: list[Tensor]) -> Any:
        given = [keep, torch.zeros_like(keep)]
        return trace.derived["penalty"](given, weights, reading.buffers, reading.constants)[0].sum()

    return torch.func.grad(penalty)(list(shadow))
