"""Which samples a loader ever draws.

Users often split one data set with samplers, such as a `SubsetRandomSampler` for training and
another for validation. The samples that never train must then get no fold and no score. Known
samplers are read directly, and any other is run for a few epochs. Where that leaves it open, all
samples count as drawn.
"""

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
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from iacv_torch.sandbox.randomness import seed_all

_EPOCHS = 4  # for which an unknown sampler must draw the same samples
_SAMPLERS = (torch.utils.data.Sampler, list, tuple, range, Tensor)


def drawn_samples(loader: DataLoader, size: int) -> Tensor | None:
    """The sorted indices that `loader` draws of its `size` samples, or None if it may draw any.

    This may run the loader's samplers, so use it in a sandbox that has them among its roots.
    """
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    if type(sampler) is BatchSampler:
        sampler = sampler.sampler
    if isinstance(sampler, DistributedSampler):
        # Lightning shares out the user's sampler by wrapping it as a data set.
        shared: Any = sampler.dataset
        if shared is loader.dataset:
            return None
        wrapped = (value for value in vars(shared).values() if isinstance(value, _SAMPLERS))
        sampler = next(wrapped, None) if type(sampler) is not DistributedSampler else None
    if type(sampler) in (RandomSampler, SequentialSampler):
        count = len(sampler.data_source)
        return torch.arange(count) if count < size else None
    if isinstance(sampler, WeightedRandomSampler):
        found = sampler.weights.nonzero()[:, 0].tolist()
    else:
        found = _fixed_subset(sampler, size)
    return torch.tensor(sorted(found)) if found and len(found) < size else None


def shuffles(loader: DataLoader) -> bool:
    """Whether the loader is known to put its samples into batches in a random order."""
    if type(loader.batch_sampler) is not BatchSampler:
        return False
    sampler = loader.batch_sampler.sampler
    if type(sampler) is DistributedSampler:
        return sampler.shuffle
    return type(sampler) in (RandomSampler, SubsetRandomSampler, WeightedRandomSampler)


def _fixed_subset(sampler: Any, size: int) -> Any:
    """The set of indices that `sampler` draws in every epoch tried.

    Returns None if the epochs differ or cover the data set, or if the sampler is an iterator, which
    a trial would use up.
    """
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
    """The indices in one draw, which is a single index or a batch of them."""
    draw = draw.tolist() if hasattr(draw, "tolist") else draw
    return draw if hasattr(draw, "__iter__") else [draw]
