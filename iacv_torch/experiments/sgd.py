"""The batches and step sizes of the paper's SGD.

The paper's SGD differs from the usual loop in two ways. Each batch takes every sample
independently, with no shuffled pass over the data. And an "epoch" is a stretch of steps at one step
size, which halves from each epoch to the next.
"""

from collections.abc import Iterator

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.data import Sampler


class PoissonBatchSampler(Sampler[list[int]]):
    """Yields `steps` batches, each taking every sample with probability `batch_size / samples`.

    Their sizes vary and may be zero, so a DataLoader needs a `collate_fn` that accepts no samples.
    """

    def __init__(self, samples: int, batch_size: float, steps: int, seed: int) -> None:
        if not 0 < batch_size <= samples:
            raise ValueError(f"batch_size must be above 0 and at most {samples}, not {batch_size}.")
        self._samples, self._probability, self._steps = samples, batch_size / samples, steps
        self._generator = torch.Generator().manual_seed(seed)

    def __iter__(self) -> Iterator[list[int]]:
        for _ in range(self._steps):
            draws = torch.rand(self._samples, generator=self._generator, dtype=torch.float64)
            yield (draws < self._probability).nonzero()[:, 0].tolist()

    def __len__(self) -> int:
        return self._steps


def epoch_doubling(optimizer: Optimizer, first_epoch: int) -> LambdaLR:
    """Return a scheduler whose epochs each have twice the steps of the last, at half the rate.

    The first epoch has `first_epoch` steps. Call the scheduler's `step` after every update.
    """

    def factor(steps_done: int) -> float:
        # Epoch e, counted from 0, starts after first_epoch · (2^e − 1) steps.
        epoch = (steps_done // first_epoch + 1).bit_length() - 1
        return 0.5**epoch

    return LambdaLR(optimizer, factor)
