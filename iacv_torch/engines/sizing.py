"""Measures a step for the cost model, without tracing it.

Tracing a large network takes seconds, which is wasted if `refit` is the cheaper engine anyway. So
the step is run once under a mode that only counts operators and multiplications, and tells those
that would differ between shadows from those that they would share.
"""

from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from iacv_torch._torch import DispatchMode, WeakTensorMap, plain_layers, present_kernels
from iacv_torch.blame import raise_unless_the_users
from iacv_torch.data.batches import copy_batch, tensors_in
from iacv_torch.engines import cost
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns
from iacv_torch.trace.graph.nodes import PRODUCTS

_OTHER_BATCHES = 3
_ATTENTION = "_scaled_dot_product_"  # how the names of its fused kernels begin
_OPERATORS_IN_ATTENTION, _PASSES_OVER_SCORES = 15, 2  # of the plain one, which a trace has


@dataclass
class StepSize:
    """Of one forward pass. Work is counted in multiplications."""

    work: int = 0  # of what differs between shadows
    frozen_work: int = 0
    operators: int = 0
    layers: int = 0  # products and convolutions that differ between shadows
    shapes: list[torch.Size] = field(default_factory=list)
    behind_frozen_norm: bool = False  # whether frozen layers run for each shadow

    @property
    def forward(self) -> cost.ForwardWork:
        return cost.ForwardWork(self.work, self.frozen_work)

    def favours_refit(self, shadows: int, folds: int) -> bool:
        """Never for a linear model or a head on a backbone, which have shortcuts when traced."""
        if self.layers <= 1 or self.forward.is_mostly_backbone:
            return False
        return cost.refit_is_cheaper(self.forward, self.operators, shadows, folds)


_sizes: WeakKeyDictionary[RealStep, StepSize] = WeakKeyDictionary()


def size_of(reruns: Reruns, real: RealStep) -> StepSize:
    """Measure a real step, once. What can't be run has no size."""
    if real not in _sizes:
        _sizes[real] = _size_on(real.batch, reruns, real)
    return _sizes[real]


def _size_on(batch: Any, reruns: Reruns, real: RealStep) -> StepSize:
    counter = _Counter(reruns.model)

    def counted(batch: Any) -> Any:
        with counter:
            return real.step(batch)

    try:
        with reruns.session(), plain_layers():
            reruns.run(counted, copy_batch(batch), real.start)
    except Exception as error:
        raise_unless_the_users(error)
        return StepSize()
    return counter.size


def shapes_vary(reruns: Reruns, real: RealStep) -> bool:
    """Whether most batches would each need a trace of their own. Use it inside a session."""
    data, size, found = reruns.data, len(real.indices), {tuple(size_of(reruns, real).shapes)}
    if size >= len(data.rows):
        return False
    generator = torch.Generator().manual_seed(0)
    for seed in range(_OTHER_BATCHES):
        indices = data.rows[torch.randperm(len(data.rows), generator=generator)[:size]]
        try:
            batch = data.load(indices.tolist(), seed)
        except Exception as error:
            raise_unless_the_users(error)
            return False
        found.add(tuple(_size_on(batch, reruns, real).shapes))
        if len(found) <= seed:
            return False
    return len(found) >= _OTHER_BATCHES


class _Counter(DispatchMode):
    def __init__(self, model: TrackedModel) -> None:
        super().__init__()
        self._usual_kernels = present_kernels()  # the plain convolution is several times slower
        self.size, self._differing = StepSize(), WeakTensorMap()
        for parameter in model.optimized().values():
            if parameter.requires_grad:
                self._differing[parameter] = True

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__
        with self._usual_kernels() if name == "convolution" else nullcontext():
            result = op(*args, **(kwargs or {}))
        outputs = [tensor for tensor in tensors_in(result) if tensor.is_floating_point()]
        if not outputs:
            return result
        size, work = self.size, _work(op, name, args, outputs[0])
        inputs = [tensor for tensor in tensors_in(args) if tensor in self._differing]
        learns = torch.is_grad_enabled() and any(self._differing[tensor] for tensor in inputs)
        # In train mode, BatchNorm takes its statistics from each shadow's own rows.
        pools = name == "native_batch_norm" and args[5] and not inputs
        is_attention = name.startswith(_ATTENTION)
        size.operators += _OPERATORS_IN_ATTENTION if is_attention else 1
        size.behind_frozen_norm |= bool(pools and size.frozen_work > 10 * work)
        if learns or pools or any(not self._differing[tensor] for tensor in inputs):
            size.work += work if learns else work // cost.EAGER_PASSES
            size.layers += name in PRODUCTS or name == "convolution" or is_attention
            size.shapes += [outputs[0].shape] * (learns and name != "detach")
            for tensor in outputs if name != "detach" else ():
                self._differing[tensor] = learns
        else:
            size.frozen_work += work
            size.shapes += [outputs[0].shape] * (name in PRODUCTS or name == "convolution")
        return result


def _work(op: Any, name: str, args: Any, output: Tensor) -> int:
    if op.is_view:
        return 0
    if name.startswith(_ATTENTION):
        queries, keys, values = args[:3]
        each = queries.shape[-1] + values.shape[-1] + _PASSES_OVER_SCORES * cost.ELEMENT
        return queries.shape[:-1].numel() * keys.shape[-2] * each
    inner = args[-2].shape[-1] if name in PRODUCTS else 0
    inner = args[1].shape[1:].numel() if name == "convolution" else inner
    return output.numel() * (cost.ELEMENT + inner)
