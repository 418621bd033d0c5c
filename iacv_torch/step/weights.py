"""Gives the model's weights other values for a while."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from iacv_torch._torch import copy_each, has_no_views, owns_memory
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.groups import Tensors

_AWAY = 0.3  # of a tensor's typical entry
_AWAY_FROM_ZERO = 0.05
_DRAWN = 65537  # numbers for one tensor, which then repeat; a prime, so that no two rows agree
_WORTH_POINTING = 1 << 16  # bytes
_ALIGNMENT = 64  # of torch's own memory; kernels may round otherwise without it


class Weights:
    """Values are written in place, so that views of a weight follow. All is called inside `kept`.

    A large weight that has no views can instead be pointed at other memory, which copies nothing.
    """

    def __init__(self, model: TrackedModel) -> None:
        self._model = model
        self._weights: list[Tensor] = []
        self._real: list[Tensor] = []
        self._pointed: list[bool] = []
        self._spare: dict[Tensor, Tensor] = {}  # fresh memory costs more than the copying
        self._moved = False
        self._tried: set[Tensor] = set()  # by `try_pointing`

    @contextmanager
    def kept(self, points: bool) -> Iterator[None]:
        """With `points`, call `enter` before any step, which may then write to those values."""
        self._weights = weights = list[Tensor](self._model.weights.values())
        self._pointed = pointed = [points and self._can_point(weight) for weight in weights]
        self._real = [w.data if p else self._room(w) for w, p in zip(weights, pointed, strict=True)]
        written = [position for position, points in enumerate(pointed) if not points]
        saved = [self._real[position] for position in written]
        copy_each(saved, [weights[position].data for position in written])
        self._moved = False
        try:
            yield
        finally:
            copy_each([weights[position].data for position in written], saved)
            for weight, real, points in zip(weights, self._real, pointed, strict=True):
                if points:
                    weight.data = real
            self._real = []

    def enter(self, values: Tensors, relative: bool = False) -> None:
        """`relative` values are less the real ones."""
        self._moved = True
        targets, sources = [], []
        for position, (weight, value) in enumerate(zip(self._weights, values, strict=True)):
            if relative:
                real = self._real[position]
                torch.add(real, value.to(real.device), out=self._writable(position))
            elif self._pointed[position] and _can_stand_for(value, weight):
                weight.data = torch.from_dlpack(value)  # a storage of its own, as the weight had
            else:
                targets.append(self._writable(position))
                sources.append(value)
        copy_each(targets, sources)

    def leave(self) -> None:
        """Back to the real values."""
        if self._moved:
            self.enter(self._real)
        self._moved = False

    def scatter(self, seed: int, shrink: float = 1.0) -> None:
        """To values near the real ones, at which nothing is zero or equal by chance."""
        self.leave()
        self._moved, generator = True, torch.Generator().manual_seed(seed)
        for weight, real in zip(self._weights, self._real, strict=True):
            typical = torch.linalg.vector_norm(real).float() * _AWAY / max(1, real.numel()) ** 0.5
            typical = torch.where(typical > 0, typical, _AWAY_FROM_ZERO) * shrink
            noise = torch.randn(min(real.numel(), _DRAWN), generator=generator, dtype=torch.float32)
            _add_repeatedly(weight.data, (noise.to(real.device) * typical).to(real.dtype))

    def try_pointing(self, values: Tensors, has_followed: Callable[[], bool]) -> None:
        """Memory from a file or from NumPy may be read unseen by torch, so only a run can tell.

        Call it at `values`. It leaves the real ones.
        """
        foreign = [(at, w, w.data) for at, w in enumerate(self._weights) if _is_foreign(w)]
        try:
            for position, weight, memory in foreign:
                memory.copy_(self._real[position])
                weight.data = values[position]
            if foreign and has_followed():
                self._tried = {weight for _, weight, _ in foreign}
        finally:
            for _, weight, memory in foreign:
                weight.data = memory
            self.leave()

    def _can_point(self, weight: Tensor) -> bool:
        is_known = weight in self._tried or (is_large(weight) and owns_memory(weight))
        return is_known and not weight.storage_offset() and has_no_views(weight)

    def _room(self, weight: Tensor) -> Tensor:
        if weight not in self._spare:
            self._spare[weight] = torch.empty_like(weight)
        return self._spare[weight]

    def _writable(self, position: int) -> Tensor:
        weight = self._weights[position]
        if self._pointed[position]:
            weight.data = self._room(weight)
        return weight.data


def is_large(weight: Tensor) -> bool:
    """Off the CPU, copying costs little beside a step."""
    return weight.is_cpu and weight.layout == torch.strided and weight.nbytes >= _WORTH_POINTING


def _is_foreign(weight: Tensor) -> bool:
    return is_large(weight) and not owns_memory(weight)


def _can_stand_for(value: Tensor, weight: Tensor) -> bool:
    alike = (value.dtype, value.stride()) == (weight.dtype, weight.stride())
    return alike and value.is_cpu and not value.data_ptr() % _ALIGNMENT


def _add_repeatedly(values: Tensor, noise: Tensor) -> None:
    if not len(noise):
        return
    flat = values.contiguous().view(-1)
    whole = len(flat) - len(flat) % len(noise)
    flat[:whole].view(-1, len(noise)).add_(noise)
    flat[whole:].add_(noise[: len(flat) - whole])
    if not values.is_contiguous():
        values.copy_(flat.view(values.shape))
