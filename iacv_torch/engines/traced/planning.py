"""Chooses the traced engine's rule and folds where the settings say "auto".

It takes the most folds that the cost model and `max_memory` allow, and the paper's rule only where
that is known to be close to exact leave-one-out. Only sizes and structure count, so runs repeat.
"""

from iacv_torch.engines import cost
from iacv_torch.engines.traced.memory import TracedMemory
from iacv_torch.engines.traced.rule_choice import (
    kernel_head,
    step_work,
)
from iacv_torch.shadows.stacked import ELEMENTWISE
from iacv_torch.trace.trace import Trace

_MANY_FOLDS = 32
_NEARLY_ALL = 0.95  # as many folds count as leave-one-out, since a few copies may share one
_MARGIN = 1.25  # for the activations that unfrozen layers will keep
SAMPLES_PER_WEIGHT = 5  # below this, `hessian` strays from exact leave-one-out


def suits_hessian(trace: Trace) -> bool:
    head = kernel_head(trace)
    return head is not None and head.is_smooth


def method_for(memory: TracedMemory, count: int) -> str:
    if memory.shadows.settings.method != "auto":
        return memory.shadows.settings.method
    plenty = memory.shadows.samples >= SAMPLES_PER_WEIGHT * memory.shadows.model.weight_count
    near = count >= _NEARLY_ALL * memory.shadows.samples and memory.shadows.settings.init_fn is None
    # Not `linearized`: it is no cheaper than `exact`, and strays on networks that fit their data.
    return "hessian" if near and plenty and suits_hessian(memory.trace) else "exact"


def _added_steps(
    memory: TracedMemory, forward: cost.ForwardWork, method: str, shadows: int
) -> float:
    """What the shadows cost, in plain training steps."""
    trace, model = memory.trace, memory.shadows.model
    work: float = step_work(method, trace, forward, shadows)
    work += _update_work(memory, model.weight_count, shadows)
    return cost.in_plain_steps(work, forward, trace.size)


def _update_work(memory: TracedMemory, weights: int, shadows: int) -> float:
    optimizers = memory.shadows.model.optimizers
    return cost.update_work(weights, shadows, all(type(one) in ELEMENTWISE for one in optimizers))


def is_too_costly(
    memory: TracedMemory, now: cost.ForwardWork, shadows: int, unfrozen: bool
) -> bool:
    """See `Engine.is_too_costly`."""
    method, model = method_for(memory, shadows), memory.shadows.model
    steps, size = _added_steps(memory, now, method, shadows), float(memory.least(method, shadows))
    if unfrozen:
        size *= _MARGIN * (1 + model.frozen_count / model.weight_count)
    if unfrozen and model.frozen_count > model.weight_count:  # a smaller part can't cost much more
        whole = cost.ForwardWork(now.tracked + now.frozen)
        work: float = cost.rule_work("exact", whole, shadows)
        work += _update_work(memory, model.weight_count + model.frozen_count, shadows)
        steps = cost.in_plain_steps(work, whole, memory.trace.size)
    return steps > cost.MOST_ADDED or size > memory.shadows.limit(shadows)


def affordable_folds(
    memory: TracedMemory, forward: cost.ForwardWork, fewest: int, most: int
) -> int:
    """The `most` if that is affordable, or else the most from 32 down to the `fewest` that are."""

    def is_affordable(count: int) -> bool:
        method = method_for(memory, count)
        is_cheap = _added_steps(memory, forward, method, count) <= cost.ALLOWANCE
        return is_cheap and memory.least(method, count) <= memory.shadows.settings.max_memory

    counts = most, *range(min(_MANY_FOLDS, most), fewest, -1)
    return next(filter(is_affordable, counts), min(fewest, most))
