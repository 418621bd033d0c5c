"""Chooses the traced engine's rule and folds where the settings say "auto".

It takes the most folds that the cost model and `max_memory` allow, and the paper's rule only where
that is known to be close to exact leave-one-out. Only sizes and structure count, so runs repeat.
"""

from collections.abc import Iterator

from iacv_torch.data.folds import FEWEST_FOLDS, Plan
from iacv_torch.engines import cost
from iacv_torch.engines.traced.memory import TracedMemory
from iacv_torch.engines.traced.objective.head import linear_head
from iacv_torch.engines.traced.objective.trace import Trace
from iacv_torch.engines.traced.rules.choice import (
    forward_size,
    kernel_head,
    step_work,
)
from iacv_torch.shadows.stacked import ELEMENTWISE

USUAL_FOLDS = 32
SAMPLES_PER_WEIGHT = 5  # below this, `hessian` strays from exact leave-one-out
# What the shadows may cost, in plain training steps.
_LOO_ALLOWANCE, _FOLDS_ALLOWANCE = 1.5, 3.0
# On a small set a few hard samples make up a network's loss, and it matters which of them share a
# fold. The epochs are short, so they can afford more shadows.
_TINY_SET, _TINY_ALLOWANCE = 256, 20.0
_SMALL_SET, _SMALL_ALLOWANCE, _SMALL_FOLDS = 1000, 10.0, (128, 64)


def suits_hessian(trace: Trace) -> bool:
    head = kernel_head(trace)
    return head is not None and head.is_smooth


def method_for(memory: TracedMemory, count: int) -> str:
    if memory.shadows.settings.method != "auto":
        return memory.shadows.settings.method
    plenty = memory.shadows.samples >= SAMPLES_PER_WEIGHT * memory.shadows.model.weight_count
    near = count == memory.shadows.samples and memory.shadows.settings.init_fn is None
    # Not `linearized`: it is no cheaper than `exact`, and strays on networks that fit their data.
    return "hessian" if near and plenty and suits_hessian(memory.trace) else "exact"


def slowdown(memory: TracedMemory, plan: Plan) -> float:
    audit = _added_steps(memory, "exact", len(plan.audited))
    return cost.traced_slowdown(_added_steps(memory, plan.method, plan.count) + audit)


def _added_steps(memory: TracedMemory, method: str, shadows: int) -> float:
    """What the shadows cost, in plain training steps."""
    trace, model = memory.trace, memory.shadows.model
    work: float = step_work(method, trace, shadows)
    is_stacked = all(type(optimizer) in ELEMENTWISE for optimizer in model.optimizers)
    work += cost.update_work(model.weight_count, shadows, is_stacked)
    return cost.in_plain_steps(work, forward_size(trace).work, trace.size)


def affordable_folds(memory: TracedMemory, most: int) -> int:
    def affordable(count: int, allowance: float) -> bool:
        method = method_for(memory, count)
        cheap = _added_steps(memory, method, count) <= allowance
        return cheap and memory.least(method, count) <= memory.shadows.settings.max_memory

    choices = _fold_choices(memory.shadows.samples, is_network=linear_head(memory.trace) is None)
    capped = ((min(count, most), allowance) for count, allowance in choices)
    fitting = (count for count, allowance in capped if affordable(count, allowance))
    return next(fitting, min(FEWEST_FOLDS, most))


def _fold_choices(samples: int, is_network: bool) -> Iterator[tuple[int, float]]:
    """Counts of folds, the most accurate first, each with what it may cost."""
    yield samples, _TINY_ALLOWANCE if is_network and samples <= _TINY_SET else _LOO_ALLOWANCE
    if is_network and samples <= _SMALL_SET:
        yield from ((count, _SMALL_ALLOWANCE) for count in _SMALL_FOLDS if count < samples)
    for count in range(min(USUAL_FOLDS, samples), FEWEST_FOLDS, -1):
        yield count, _FOLDS_ALLOWANCE
