"""Sees through what Accelerate, Fabric and DDP put around a model, an optimizer or a loader.

Wrappers are known by their class's name, so none of those libraries is imported. Their private
names are confined to this module.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from iacv_torch.data.batches import map_tensors
from iacv_torch.data.indexing import BatchIndices
from iacv_torch.errors import IACVError

_PASS_ON_STEPS = ("AcceleratedOptimizer", "_FabricOptimizer", "LightningOptimizer")
_LOADER_INSIDE = {"DataLoaderShard": "base_dataloader", "_FabricDataLoader": "_dataloader"}


def _is_a(value: Any, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(value).__mro__)


def inner_optimizer(optimizer: Any) -> Optimizer:
    """The optimizer that does the stepping."""
    while _is_a(optimizer, *_PASS_ON_STEPS):
        optimizer = optimizer.optimizer
    return optimizer


def backward_scale(optimizer: Any) -> float:
    """What Accelerate's `backward` multiplies a loss by, in order to accumulate gradients."""
    return 1 / optimizer.gradient_state.num_steps if _is_a(optimizer, "AcceleratedOptimizer") else 1


class WrappedModel:
    """`module` has the weights. `for_reruns` computes as the model does, but without DDP."""

    def __init__(self, model: nn.Module) -> None:
        fabric: Any = model if _is_a(model, "_FabricModule") else None
        forward = fabric._forward_module if fabric else model
        around: Any = getattr(forward, "_orig_mod", forward)  # torch.compile may be outermost
        self.is_distributed = isinstance(around, DistributedDataParallel)
        self.module: nn.Module = around.module if self.is_distributed else forward
        self.for_reruns: Any = self.module
        if fabric:
            precision = vars(fabric).get("_precision") or fabric._strategy.precision
            self.for_reruns = _AtPrecision(self.module, precision)


class _AtPrecision:
    """Stands in for Fabric's module, whose outputs allow no backward pass but Fabric's own."""

    def __init__(self, module: nn.Module, precision: Any) -> None:
        vars(self).update(module=module, _precision=precision)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        args, kwargs = self._precision.convert_input((args, kwargs))
        with self._precision.forward_context():
            output = self.module(*args, **kwargs)
        return self._precision.convert_output(output)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.module, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.module, name, value)


class WrappedLoader:
    """`inner` is the torch DataLoader behind a loader, or that loader itself."""

    def __init__(self, loader: Any) -> None:
        if _is_a(loader, "DataLoaderDispatcher"):
            raise IACVError(
                "With dispatch_batches, or an iterable data set, IACV can't tell which samples a "
                "batch holds. Use a map-style data set, and dispatch_batches=False."
            )
        names = [name for kind, name in _LOADER_INSIDE.items() if _is_a(loader, kind)]
        self._outer, self._name = loader, names[0] if names else None
        self.inner = vars(loader)[self._name] if self._name else loader
        self._device: torch.device | None = loader.device if self._name else None

    def prepare(self, batch: Any) -> Any:
        """A collated batch as the loader would give it."""
        return map_tensors(lambda t: t.to(self._device), batch) if self._device else batch

    @contextmanager
    def routed(self, indices: BatchIndices) -> Iterator[Any]:
        """Yield what to iterate over in place of the loader, so that `indices` follows it."""
        if self._name is None:
            yield indices.loader
            return
        try:
            vars(self._outer)[self._name] = indices.loader
            yield self._outer
        finally:
            vars(self._outer)[self._name] = self.inner
