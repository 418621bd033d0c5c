"""Gives the backward passes in float16 the real run's loss scale, lest they underflow.

Under mixed precision, a `GradScaler` multiplies the real loss by a large factor, so that small
gradients survive in float16. A trace that computes in float16 needs the same. Its loss is
multiplied by a constant, `Trace.loss_scale`, which is one until it is replaced here. The scale is
thus an input, and nothing is recorded again when it changes.

The gradients that leave this module are always divided by the scale again.
"""

from collections.abc import Callable
from dataclasses import replace

from iacv_torch.shadows.groups import Tensors
from iacv_torch.step.rerun import falling_scales, overflows
from iacv_torch.trace.reader import Reading


def scaled_gradients(
    compute: Callable[[Reading], tuple[Tensors, Tensors]], reading: Reading, scale: float
) -> tuple[Tensors, Tensors]:
    """Return the gradients and buffers that `compute` gives, by way of a loss times `scale`."""
    for tried in falling_scales(scale):
        gradients, buffers = compute(_scaled(reading, tried))
        if not overflows(gradients, tried):
            break
    return [part / tried for part in gradients], buffers


def with_scaled_gradient(reading: Reading, scale: float) -> Reading:
    """`reading`, with its gradient at the real weights computed again under the loss scale."""
    if not reading.weights:
        return reading

    def compute(scaled: Reading) -> tuple[Tensors, Tensors]:
        return scaled.trace.step_at(scaled.weights, scaled.buffers, scaled.constants)[1:]

    return replace(reading, gradient=scaled_gradients(compute, reading, scale)[0])


def _scaled(reading: Reading, scale: float) -> Reading:
    """`reading` as if the loss were `scale` times as large: its constant and its gradient."""
    pairs = zip(reading.trace.constants, reading.constants, strict=True)
    constants = [v * scale if node is reading.trace.loss_scale else v for node, v in pairs]
    return replace(reading, constants=constants, gradient=[g * scale for g in reading.gradient])
