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
from torch.utils.data import DataLoader

from iacv_torch._torch import twin_of
from iacv_torch.data.batches import map_tensors
from iacv_torch.data.indexing import BatchIndices
from iacv_torch.errors import IACVError

_PASS_ON_STEPS = ("AcceleratedOptimizer", "_FabricOptimizer", "LightningOptimizer")
_ONLY_MOVE_BATCHES = ("DataLoaderShard", "_FabricDataLoader")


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
    """`inner` is the torch DataLoader behind a loader, or that loader itself.

    A wrapper of the user's own may edit each batch, but must pass on one for one.
    """

    def __init__(self, loader: Any) -> None:
        layers = _layers_of(loader)
        if any(_is_a(layer, "DataLoaderDispatcher") for layer in layers):
            raise IACVError(
                "With dispatch_batches, or an iterable data set, IACV can't tell which samples a "
                "batch holds. Use a map-style data set, and dispatch_batches=False."
            )
        self._outer, self._held = loader, layers[-1]
        # Not `_held` itself, which stands in for another while it is `routed`.
        self.inner = twin_of(self._held) if isinstance(self._held, DataLoader) else self._held
        movers = [layer for layer in layers if _is_a(layer, *_ONLY_MOVE_BATCHES)]
        self._device: torch.device | None = movers[0].device if movers else None
        # The user's wrappers, of which a sandbox must restore the state.
        self.editors = tuple(layer for layer in layers[:-1] if layer not in movers)
        self._below_editors = layers[layers.index(self.editors[-1]) + 1] if self.editors else None

    def prepare(self, batch: Any) -> Any:
        """Return a collated batch as the loader would give it. Use it inside a sandbox."""
        if self._device:
            batch = map_tensors(lambda tensor: tensor.to(self._device), batch)
        if not self.editors:
            return batch
        below, attributes = self._below_editors, vars(self.editors[-1])
        name = next(name for name, value in attributes.items() if value is below)
        try:
            attributes[name] = [batch]
            return next(iter(self.editors[0]))
        finally:
            attributes[name] = below

    @contextmanager
    def routed(self, indices: BatchIndices, in_place: bool = False) -> Iterator[Any]:
        """Yield what to iterate over in place of the loader, so that `indices` follows it.

        With `in_place` that is the loader itself, for a trainer that can't be given another.
        """
        if self._outer is self._held and not in_place:
            yield indices.loader
            return
        kind = type(self._held)
        try:  # the two have the same attributes, so the class is all that differs
            self._held.__class__ = type(indices.loader)
            yield self._outer
        finally:
            self._held.__class__ = kind


def _layers_of(loader: Any) -> list[Any]:
    """Return the wrappers around one DataLoader, and then that. Without any it is `[loader]`."""
    layers = [loader]
    while not issubclass(type(layers[-1]), DataLoader):
        held = getattr(layers[-1], "__dict__", {}).values()
        inside = [one for one in held if _has_a_loader(one) and all(one is not x for x in layers)]
        if len(inside) != 1:
            return [loader]
        layers.append(inside[0])
    return layers


def _has_a_loader(value: Any) -> bool:
    """Whether it is a DataLoader, or can be iterated and holds one."""
    held = vars(value).values() if hasattr(value, "__iter__") and hasattr(value, "__dict__") else ()
    return any(isinstance(one, DataLoader) for one in (value, *held))
