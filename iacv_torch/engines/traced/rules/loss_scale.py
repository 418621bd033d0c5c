"""Gives the backward passes in float16 the real run's loss scale, lest they underflow."""

from collections.abc import Callable
from dataclasses import replace

import torch

from iacv_torch.engines.traced.graph.replay import Replayed
from iacv_torch.engines.traced.objective.reader import Reading
from iacv_torch.engines.traced.objective.trace import Trace
from iacv_torch.shadows.groups import Tensors

_OVERFLOW_MARGIN = 16


def scaled_gradients(
    compute: Callable[[Reading], tuple[Tensors, Tensors]], reading: Reading, scale: float
) -> tuple[Tensors, Tensors]:
    """The gradients and buffers that `compute` gives, by way of a loss times `scale`."""
    while True:
        gradients, buffers = compute(_scaled(reading, scale))
        # The scaler suits the real gradient, and a shadow's may be larger.
        if scale <= 1 or torch.stack([part.isfinite().all() for part in gradients]).all():
            return [part / scale for part in gradients], buffers
        scale = max(1.0, scale / _OVERFLOW_MARGIN)


def with_scaled_gradient(reading: Reading, scale: float) -> Reading:
    if not reading.weights:
        return reading
    trace = reading.trace
    if "gradient" not in trace.derived:
        trace.derived["gradient"] = _gradient(trace)

    def compute(scaled: Reading) -> tuple[Tensors, Tensors]:
        return trace.derived["gradient"](None, scaled.weights, scaled.buffers, scaled.constants)

    return replace(reading, gradient=scaled_gradients(compute, reading, scale)[0])


def _scaled(reading: Reading, scale: float) -> Reading:
    pairs = zip(reading.trace.constants, reading.constants, strict=True)
    constants = [v * scale if node is reading.trace.loss_scale else v for node, v in pairs]
    return replace(reading, constants=constants, gradient=[g * scale for g in reading.gradient])


def _gradient(trace: Trace) -> Replayed:
    loss = trace.function([trace.loss], [trace.keep])

    def run(weights: Tensors, buffers: Tensors, constants: Tensors) -> list[Tensors]:
        keep = weights[0].new_ones(trace.size)
        slope_at = torch.func.grad(lambda w: loss([keep], w, buffers, constants)[0].reshape(()))
        return [slope_at(weights), buffers]

    return Replayed(run)
