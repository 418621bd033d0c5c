"""Takes over a training loader that Lightning began to read before the callback's `setup`.

IACV learns which samples a batch holds by wrapping the loader's sampler. But reading
`trainer.estimated_stepping_batches` early makes Lightning start an iterator before that. Starting a
new one would draw new random numbers, and so change the real run. So the started iterator is kept,
and its sampler is wrapped in the middle of its first pass. The indices that it has already sent to
workers are recovered by drawing them again from the same random state.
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
# `_generator_just_after` searches this many chunks of random numbers, and then gives up.
_CHUNK, _CHUNKS = 1 << 16, 1 << 12


def take_over(trainer: Any) -> BatchIndices:
    """Wrap the Trainer's started loader, and return the `BatchIndices` that follows it.

    Raises IACVError if a batch has already been read, or if the indices that were sent to workers
    can't be recovered.
    """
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
    indices = BatchIndices(reroute_loader(loader, lambda s: _ContinuedSampler(s, rest), iter))
    started.hand_to(indices.loader, skipped=len(drawn))
    replace_loader(trainer, indices.loader)
    return indices


class _ContinuedSampler:
    """A sampler whose first pass is the iterator `first`. Later passes come from `sampler`."""

    def __init__(self, sampler: Any, first: Iterator[Any]) -> None:
        self._sampler = sampler
        self._first = [first]  # emptied by the first pass

    def __iter__(self) -> Iterator[Any]:
        return self._first.pop() if self._first else iter(self._sampler)

    def __len__(self) -> int:
        return len(self._sampler)


def _drawn_for_workers(loader: DataLoader, started: StartedIterator) -> list[Any] | None:
    """Return the batches of indices that workers are already loading, or None if unknown.

    They are drawn again from a copy of the sampler. That works only for torch's standard samplers
    and for plain sequences. A random sampler must also use the loader's generator.
    """
    batches: Any = copy.copy(loader.batch_sampler)
    if type(batches) is not data.BatchSampler:
        return None
    sampler: Any = copy.copy(batches.sampler)
    batches.sampler = sampler
    if type(sampler) not in _FIXED_ORDER:
        if type(sampler) not in _RANDOM_ORDER or sampler.generator is not loader.generator:
            return None
        source = loader.generator or torch.default_generator
        # The iterator drew its base seed just before the sampler drew its order.
        rewound = _generator_just_after(started.seed, source.initial_seed())
        if rewound is None:
            return None
        if loader.generator is None:
            with torch.random.fork_rng(devices=[]):
                torch.set_rng_state(rewound.get_state())
                return list(itertools.islice(batches, started.drawn))
        sampler.generator = rewound
    return list(itertools.islice(batches, started.drawn))


def _generator_just_after(number: int, seed: int) -> torch.Generator | None:
    """Return a generator seeded with `seed`, in its state just after it drew the 63-bit `number`.

    The generator's stream is searched from its start. The result is None if `number` isn't found.
    """
    # Such a number takes two words of the stream, so it may start at an even or an odd one.
    even, odd = (torch.Generator().manual_seed(seed) for _ in range(2))
    torch.empty((), dtype=torch.int32).random_(generator=odd)
    numbers = torch.empty(_CHUNK, dtype=torch.int64)
    for generator in itertools.islice(itertools.cycle([even, odd]), 2 * _CHUNKS):
        before = generator.get_state()
        found = (numbers.random_(generator=generator) == number).nonzero()
        if len(found):
            # Draw this chunk again, but only up to the match.
            generator.set_state(before)
            numbers[: int(found[0]) + 1].random_(generator=generator)
            return generator
    return None
