"""Takes over a loader that Lightning began to read before the callback's `setup`.

Reading `estimated_stepping_batches` does that. A new iterator would draw new random numbers.
"""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils import data
from torch.utils.data import DataLoader

from iacv_torch._torch import StartedIterator, reroute_loader
from iacv_torch.callback._lightning import first_iterator, replace_loader
from iacv_torch.data.indexing import BatchIndices, checked_loader
from iacv_torch.errors import IACVError

_FIXED_ORDER = (data.SequentialSampler, data.DistributedSampler, list, tuple, range)
_RANDOM_ORDER = (data.RandomSampler, data.SubsetRandomSampler, data.WeightedRandomSampler)
_CHUNK, _CHUNKS = 1 << 16, 1 << 12  # of the random numbers that are searched


def take_over(trainer: Any) -> BatchIndices:
    loader = checked_loader(trainer.train_dataloader)
    started = StartedIterator.of(first_iterator(trainer))
    drawn = _drawn_for_workers(loader, started) if started and started.drawn else []
    if started is None or drawn is None:
        raise IACVError(
            "The training loader was started before this callback's setup, as reading "
            "trainer.estimated_stepping_batches does, and IACV can't recover which samples it "
            "has drawn. Read that value later: in configure_optimizers or on_fit_start."
        )
    rest = itertools.chain(drawn, started.draws)
    indices = BatchIndices(reroute_loader(loader, lambda s: _Continued(s, rest), iter))
    started.hand_to(indices.loader, skipped=len(drawn))
    replace_loader(trainer, indices.loader)
    return indices


class _Continued:
    """A sampler whose first pass is already under way."""

    def __init__(self, sampler: Any, first: Iterator[Any]) -> None:
        self._sampler, self._first = sampler, [first]

    def __iter__(self) -> Iterator[Any]:
        return self._first.pop() if self._first else iter(self._sampler)

    def __len__(self) -> int:
        return len(self._sampler)


def _drawn_for_workers(loader: DataLoader, started: StartedIterator) -> list[Any] | None:
    """The batches that workers are already loading, drawn again from the same random state."""
    batches: Any = copy.copy(loader.batch_sampler)
    if type(batches) is not data.BatchSampler:
        return None
    sampler: Any = copy.copy(batches.sampler)
    batches.sampler = sampler
    if type(sampler) not in _FIXED_ORDER:
        if type(sampler) not in _RANDOM_ORDER or sampler.generator is not loader.generator:
            return None
        source = loader.generator or torch.default_generator
        if (rewound := _just_after(started.seed, source.initial_seed())) is None:
            return None
        if loader.generator is None:
            with torch.random.fork_rng(devices=[]):
                torch.set_rng_state(rewound.get_state())
                return list(itertools.islice(batches, started.drawn))
        sampler.generator = rewound
    return list(itertools.islice(batches, started.drawn))


def _just_after(number: int, seed: int) -> torch.Generator | None:
    """The generator with that seed, as it was when it had drawn this 63-bit number."""
    # Such a number takes two words of the stream, so it may start at an even or an odd one.
    even, odd = (torch.Generator().manual_seed(seed) for _ in range(2))
    torch.empty((), dtype=torch.int32).random_(generator=odd)
    numbers = torch.empty(_CHUNK, dtype=torch.int64)
    for generator in itertools.islice(itertools.cycle([even, odd]), 2 * _CHUNKS):
        before = generator.get_state()
        if len(found := (numbers.random_(generator=generator) == number).nonzero()):
            numbers[: int(found[0]) + 1].random_(generator=generator.set_state(before))
            return generator
    return None
