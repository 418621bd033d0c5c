"""Gives the model's tracked weights other values during reruns, and restores them afterwards.

The user's step reads the model's parameters, so a rerun for a shadow must put the shadow's values
into them. Normally the values are copied in place, so that any view of a weight sees them too. For
a large weight on the CPU that copying is slow. If such a weight has no views, it can be "pointed"
instead: its `.data` is set to the shadow's memory. Either way, each weight must end with its real
values in its original memory.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Protocol

import torch
from torch import Tensor

from iacv_torch._torch import copy_each, has_no_views, owns_memory, upload
from iacv_torch.shadows.groups import Tensors

_NOISE = 0.3  # the noise of `scatter`, relative to a weight's root mean square
_NOISE_AT_ZERO = 0.05  # the noise for a weight that is all zeros
# The noise for one weight repeats after this many numbers. A prime keeps its rows from being equal.
_NOISE_PERIOD = 65537
LARGE_BYTES = 1 << 16  # from which it pays to avoid a copy on the CPU
_ALIGNMENT = 64  # bytes, as torch allocates; kernels may round differently on unaligned memory


class HasWeights(Protocol):
    @property
    def weights(self) -> Mapping[str, Tensor]:
        """By name, in the order in which values are given."""


class Weights:
    """Sets the values of the model's tracked weights. Call all other methods inside `kept`."""

    def __init__(self, model: HasWeights) -> None:
        self._model = model
        self._weights: list[Tensor] = []
        self._real: list[Tensor] = []  # a pointed weight's original memory, or else a copy
        self._pointed: list[bool] = []
        self._spare: dict[Tensor, Tensor] = {}  # reused, since allocating costs more than copying
        self._moved = False  # whether the weights may differ from the real ones
        self._safe_to_point: set[Tensor] = set()  # as `try_pointing` has found

    @contextmanager
    def kept(self, points: bool) -> Iterator[None]:
        """Save the real weights, and restore them when the context ends.

        With `points`, the weights that allow it are pointed, and no copy of them is saved. Call
        `enter` before running any step, or the step could write to the real values. A step that
        writes to a pointed weight may then change the tensor that was passed to `enter`.
        """
        weights: list[Tensor] = list(self._model.weights.values())
        pointed = [points and w.nbytes >= LARGE_BYTES and self._can_point(w) for w in weights]
        self._weights, self._pointed, self._real, self._moved = weights, pointed, [], False
        written, saved = [], []
        for weight, is_pointed in zip(weights, pointed, strict=True):
            self._real.append(weight.data if is_pointed else self._spare_for(weight))
            if not is_pointed:
                written.append(weight)
                saved.append(self._real[-1])
        copy_each(saved, [weight.data for weight in written])
        try:
            yield
        finally:
            copy_each([weight.data for weight in written], saved)
            for weight, real, is_pointed in zip(weights, self._real, pointed, strict=True):
                if is_pointed:
                    weight.data = real
            self._real = []

    def enter(self, values: Tensors, relative: bool = False) -> None:
        """Give the weights these `values`, one tensor for each tracked weight.

        If `relative`, the values are offsets, and are added to the real weights.
        """
        self._moved = True
        targets, sources = [], []
        for position, (weight, value) in enumerate(zip(self._weights, values, strict=True)):
            if relative:
                real = self._real[position]
                torch.add(real, value.to(real.device), out=self._writable(position))
            elif not self._pointed[position]:
                targets.append(weight.data)
                sources.append(value)
            elif _can_stand_for(value, weight):
                # DLPack shares the memory, but under a new storage that starts at this value.
                # The step then sees no view into a stack, just as with the real weight.
                weight.data = torch.from_dlpack(value)
            else:
                self._writable(position).copy_(value)
        copy_each(targets, sources)

    def leave(self) -> None:
        """Give the weights their real values again, without ending `kept`."""
        if self._moved:
            self.enter(self._real)
        self._moved = False

    def scatter(self, seed: int, shrink: float = 1.0) -> None:
        """Set the weights to the real ones plus Gaussian noise, which `shrink` scales down.

        Probes run at such weights because the real ones can hide a dependence: a layer that starts
        at zero, say, hides all that comes before it. Don't use this under `kept(points=True)`.
        """
        self.leave()
        self._moved = True
        generator = torch.Generator().manual_seed(seed)
        for weight, real in zip(self._weights, self._real, strict=True):
            spread = torch.linalg.vector_norm(real).float() * _NOISE / max(1, real.numel()) ** 0.5
            spread = torch.where(spread > 0, spread, _NOISE_AT_ZERO) * shrink
            noise = torch.randn(
                min(real.numel(), _NOISE_PERIOD), generator=generator, dtype=torch.float32
            )
            _add_repeatedly(weight.data, (upload(noise, real.device) * spread).to(real.dtype))

    def try_pointing(self, values: Tensors, has_followed: Callable[[], bool]) -> None:
        """Find out whether large weights whose memory torch doesn't own can be pointed.

        Memory from a file or from NumPy may be read by code that torch doesn't see, and that code
        would miss a pointed weight's new values. Only a trial can tell. So those weights are
        pointed at `values` while their original memory holds the real values. Then `has_followed`
        runs the step, and says whether its loss is still the one for `values`.

        The weights must equal `values` on entry. They have their real values on return.
        """
        foreign = [(at, w, w.data) for at, w in enumerate(self._weights) if _is_foreign(w)]
        try:
            for position, weight, memory in foreign:
                memory.copy_(self._real[position])
                weight.data = values[position]
            if foreign and has_followed():
                self._safe_to_point = {weight for _, weight, _ in foreign}
        finally:
            for _, weight, memory in foreign:
                weight.data = memory
            self.leave()

    def _can_point(self, weight: Tensor) -> bool:
        is_safe = weight in self._safe_to_point or (_is_large(weight) and owns_memory(weight))
        return is_safe and not weight.storage_offset() and has_no_views(weight)

    def _spare_for(self, weight: Tensor) -> Tensor:
        """Return a scratch tensor like `weight`. It is the same tensor on every call."""
        if weight not in self._spare:
            self._spare[weight] = torch.empty_like(weight)
        return self._spare[weight]

    def _writable(self, position: int) -> Tensor:
        """Return the tensor to write a weight's new values into.

        A pointed weight is first pointed at scratch memory, since it may now share the memory of
        the real values or of a shadow.
        """
        weight = self._weights[position]
        if self._pointed[position]:
            weight.data = self._spare_for(weight)
        return weight.data


def _is_large(weight: Tensor) -> bool:
    """Whether a weight is costly enough to copy that avoiding the copy pays.

    Only dense CPU tensors count. On other devices, copying costs little beside a step.
    """
    return weight.is_cpu and weight.layout == torch.strided and weight.nbytes >= LARGE_BYTES


def _is_foreign(weight: Tensor) -> bool:
    """Whether a weight is large, and code outside torch may read its memory."""
    return _is_large(weight) and not owns_memory(weight)


def _can_stand_for(value: Tensor, weight: Tensor) -> bool:
    """Whether `weight` can be pointed at `value`, with the same results as after a copy."""
    alike = (value.dtype, value.stride()) == (weight.dtype, weight.stride())
    return alike and value.is_cpu and not value.data_ptr() % _ALIGNMENT


def _add_repeatedly(values: Tensor, noise: Tensor) -> None:
    """Add the 1-D `noise` to `values` in place, repeating it as often as needed."""
    if not len(noise):
        return
    flat = values.contiguous().view(-1)
    whole = len(flat) - len(flat) % len(noise)
    flat[:whole].view(-1, len(noise)).add_(noise)
    flat[whole:].add_(noise[: len(flat) - whole])
    if not values.is_contiguous():
        values.copy_(flat.view(values.shape))
