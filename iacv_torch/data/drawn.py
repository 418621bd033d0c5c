"""Which samples a loader ever draws. The others are the user's own validation set."""

from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    WeightedRandomSampler,
)

from iacv_torch.sandbox.randomness import seed_all

_EPOCHS = 4


def drawn_samples(loader: DataLoader, size: int) -> Tensor | None:
    """Their indices, or None if any may be drawn. Use it in a sandbox that covers the samplers."""
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    sampler = sampler.sampler if type(sampler) is BatchSampler else sampler
    if isinstance(sampler, DistributedSampler):
        # Lightning shares out the user's sampler by wrapping it as a data set.
        shared: Any = sampler.dataset
        if shared is loader.dataset:
            return None
        wrapped = (value for value in vars(shared).values() if isinstance(value, _SAMPLERS))
        sampler = next(wrapped, None) if type(sampler) is not DistributedSampler else None
    if type(sampler) in (RandomSampler, SequentialSampler):
        return torch.arange(count) if (count := len(sampler.data_source)) < size else None
    if isinstance(sampler, WeightedRandomSampler):
        found = sampler.weights.nonzero()[:, 0].tolist()
    else:
        found = _fixed_list(sampler, size)
    return torch.tensor(sorted(found)) if found and len(found) < size else None


_SAMPLERS = (torch.utils.data.Sampler, list, tuple, range, Tensor)


def _fixed_list(sampler: Any, size: int) -> Any:
    if not hasattr(sampler, "__iter__") or hasattr(sampler, "__next__"):
        return None
    epochs: list[set[int]] = []
    for epoch in range(_EPOCHS):
        seed_all(epoch, torch.device("cpu"))
        if hasattr(sampler, "set_epoch"):
            sampler.set_epoch(epoch)
        try:
            draws = islice(sampler, 4 * size)  # it may be endless
            found = {int(i) % size for draw in draws for i in _as_batch(draw)}
        except (TypeError, ValueError):  # these are no indices, which the first step will say
            return None
        if len(found) == size or (epochs and found != epochs[0]):
            return None
        epochs.append(found)
    return epochs[0]


def _as_batch(draw: Any) -> Any:
    draw = draw.tolist() if hasattr(draw, "tolist") else draw
    return draw if hasattr(draw, "__iter__") else [draw]
