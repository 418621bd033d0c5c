"""Loads chosen samples as the user's DataLoader would. Use it inside a sandbox."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from iacv_torch.data.batches import copy_batch, tensors_in
from iacv_torch.data.layout import SHARED, UNMAPPED, Layout
from iacv_torch.errors import IACVError
from iacv_torch.sandbox.randomness import seed_all

PROBED, FINGERPRINTED = 6, 64


class SampleSource:
    def __init__(
        self, loader: DataLoader, device: torch.device, prepare: Callable[[Any], Any]
    ) -> None:
        self._loader, self._device, self._prepare = loader, device, prepare
        self.dataset: Any = loader.dataset
        self.size = len(loader.dataset)  # type: ignore[arg-type]
        self.batch_size = min(self.size, _batch_size(loader))  # that of a full batch
        self.roots = (self.dataset, loader.collate_fn)  # where the user may keep random state

    def load(self, indices: list[int], seed: int) -> Any:
        seed_all(seed, self._device)
        return self._prepare(self._loader.collate_fn(self._fetch(indices)))

    def probe(self) -> tuple[Layout, list[float]]:
        """The layout and the fingerprint."""
        try:
            return self._layout(), self.fingerprint()
        except Exception as error:
            raise IACVError(
                "IACV loads batches of its own, by sample indices and in the main process, and "
                f"that raised {error!r}. It needs a DataLoader with a batch_size or a "
                "batch_sampler, over a data set indexed from 0, that collates batches of any size."
            ) from error

    def _layout(self) -> Layout:
        """Find each tensor's row axis by changing the batch, since sizes alone can coincide."""
        indices = self._spread(PROBED)
        seed_all(0, self._device)
        samples, base = self._fetch(indices), list(range(len(indices)))

        def tensors(*added: int) -> list[Tensor]:
            # Adding only repeats leaves any padding as it was.
            positions = [*base, *added]
            if not (isinstance(samples, list) and self._loader.batch_sampler is not None):
                return tensors_in(self.load([indices[at] for at in positions], seed=0))
            seed_all(0, self._device)
            picked = [copy_batch(samples[at]) for at in positions]
            return tensors_in(self._prepare(self._loader.collate_fn(picked)))

        batches = [tensors(0), tensors(0, 0, 0), tensors(0), *map(tensors, base[1:])]
        count = len(base) + 1
        return Layout([_row_axis(count, *versions) for versions in zip(*batches, strict=False)])

    def fingerprint(self) -> list[float]:
        """Numbers that change with the data or its order. Augmented tensors are left out."""
        indices, sketches = self._spread(FINGERPRINTED), []
        for seed in (0, 1):
            seed_all(seed, self._device)
            batch = self._loader.collate_fn(self._fetch(indices))
            sketches.append([_sketch(tensor) for tensor in tensors_in(batch)])
        return [first for first, second in zip(*sketches, strict=False) if first == second]

    def _spread(self, count: int) -> list[int]:
        return torch.linspace(0, self.size - 1, min(count, self.size)).long().tolist()

    def _fetch(self, indices: list[int]) -> Any:
        if self._loader.batch_sampler is None:
            return self.dataset[indices]
        if getattr(self.dataset, "__getitems__", None):
            return self.dataset.__getitems__(indices)
        return [self.dataset[index] for index in indices]


def _batch_size(loader: DataLoader) -> int:
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    size = getattr(sampler, "batch_size", None)
    return size if isinstance(size, int) else -(-len(loader.dataset) // max(1, len(sampler)))  # type: ignore[arg-type]


def _row_axis(count: int, first: Tensor, longer: Tensor, again: Tensor, *others: Tensor) -> int:
    """`others` are like `first`, with another sample in the last place."""
    if first.shape == longer.shape:
        return SHARED
    sizes = list(zip(first.shape, longer.shape, strict=False))
    grown = [axis for axis, (a, b) in enumerate(sizes) if a != b]
    if len(grown) != 1 or sizes[grown[0]] != (count, count + 2):
        return UNMAPPED

    def same_but_last(other: Tensor) -> bool:
        if other.shape != first.shape:
            return False
        a, b = (t.to_dense().narrow(grown[0], 0, count - 1).double() for t in (first, other))
        return torch.allclose(a, b, rtol=1e-4, atol=1e-6, equal_nan=True)

    repeatable = same_but_last(again)
    return UNMAPPED if repeatable and not all(map(same_but_last, others)) else grown[0]


def _sketch(tensor: Tensor) -> float:
    values = tensor.detach().to_dense().cpu().flatten().double().nan_to_num(0, 0, 0)
    return float(values @ torch.arange(len(values), dtype=torch.float64).add(1).sin())


def same_data(first: list[float], second: list[float]) -> bool:
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(math.isclose(a, b, rel_tol=1e-4) for a, b in pairs)
