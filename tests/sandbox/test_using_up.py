"""A rerun never uses up, in silence, what the real run needs."""

import functools
import itertools
import queue
import threading

import pytest
import torch
from torch.utils.data import DataLoader, Dataset

from iacv_torch import IACVCallback, IACVError, IACVWarning
from tests.kit import Module, classes, close, cross_entropy, fit, mlp, shuffled

both = pytest.mark.parametrize("method", ["auto", "refit"])
NUMBERS = [number / 100 for number in range(100)]


def forever(items):
    while True:
        yield from items


ONE_WAY = {  # each makes a function that takes the next number
    "generator": lambda: functools.partial(next, forever(NUMBERS)),
    "generator expression": lambda: (number for number in NUMBERS).__next__,
    "cycle": lambda: itertools.cycle(NUMBERS[:3]).__next__,
    "loader": lambda: iter(DataLoader(NUMBERS, None, shuffle=True)).__next__,
    "generator over a loader": lambda: forever(DataLoader(NUMBERS, None)).__next__,
    "map over a zip": lambda: map(sum, zip(NUMBERS, itertools.repeat(1))).__next__,
    "dict": lambda: iter(dict.fromkeys(NUMBERS)).__next__,
}


def trained(make, *callbacks, data=None, epochs=3):
    torch.manual_seed(0)
    module = make()
    trainer = fit(module, shuffled(data() if data else classes(12)), *callbacks, epochs=epochs)
    return trainer.global_step, module.state_dict()


def taking(take, when):
    def step(module, batch):
        return cross_entropy(module, (batch[0] + (take() if when(module) else 0), batch[1]))

    return Module(mlp(), step)


@pytest.mark.parametrize("name", ONE_WAY)
def test_a_step_that_takes_from_an_iterator_is_refused_before_any_rerun(name):
    take, twin = ONE_WAY[name](), ONE_WAY[name]()
    with pytest.raises(IACVError, match="can't be rewound"):
        trained(lambda: taking(take, lambda _: True), IACVCallback(folds=2))
    assert name == "loader" or take() == [twin(), twin()][1]


@both
@pytest.mark.parametrize("name", ["generator", "loader"])
def test_if_it_begins_late_the_curve_ends_and_the_run_is_untouched(name, method):
    def make():
        return taking(ONE_WAY[name](), lambda module: module.current_epoch > 0)

    with pytest.warns(IACVWarning, match="after 3 steps.*can't be rewound"):
        watched = trained(make, IACVCallback(folds=2, method=method))
    close(watched, trained(make), 0)


@both
def test_what_only_a_rerun_takes_is_raised_also_late(method):
    def make():
        return taking(ONE_WAY["cycle"](), lambda m: m.current_epoch > 0 and not m.training)

    with pytest.raises(IACVError, match="can't be rewound"):
        trained(make, IACVCallback(folds=2, method=method))


@both
def test_what_no_record_shows_is_raised_by_its_outcome(method):
    numbers = queue.SimpleQueue()
    for number in torch.randn(900).tolist():
        numbers.put(number)
    with pytest.raises(IACVError, match="a queue or a file"):
        callback = IACVCallback(folds=2, method=method)
        trained(lambda: taking(numbers.get, lambda m: m.current_epoch > 0), callback, epochs=7)


@both
@pytest.mark.parametrize("accumulate", [1, 2])
def test_a_hook_may_take_the_next_item(accumulate, method):
    class SemiSupervised(Module):
        def on_train_batch_start(self, *_):
            self.unlabelled = next(self.others)

        def training_step(self, batch, batch_idx):
            return cross_entropy(self, batch) + 0.1 * self.net(self.unlabelled).square().mean()

    def run(*callbacks):
        torch.manual_seed(0)
        module = SemiSupervised(mlp())
        module.others = forever(DataLoader(torch.randn(10, 4), 5, shuffle=True))
        fit(module, shuffled(classes(16)), *callbacks, accumulate_grad_batches=accumulate)
        return module.state_dict()

    close(run(callback := IACVCallback(folds=2, method=method)), run(), 0)
    assert len(callback.history) == 2


class Shifted(Dataset):
    def __init__(self, shift):
        self.samples, self.shift = classes(12), shift

    def __len__(self):
        return 12

    def __getitem__(self, index):
        x, y = self.samples[index]
        return x + self.shift(index), y


def test_a_data_set_that_takes_from_a_generator_is_refused():
    take = ONE_WAY["generator"]()
    with pytest.raises(IACVError, match="the generator forever"):
        trained(lambda: Module(mlp()), IACVCallback(), data=lambda: Shifted(lambda _: take()))


def test_an_iterator_that_a_rerun_runs_out_of_is_replaced():
    def data():
        def shift(_):
            if (number := next(held[0], None)) is None:
                held[0] = iter(NUMBERS[:7])
            return number or 0

        held = [iter(NUMBERS[:7])]
        return Shifted(shift)

    plain = trained(lambda: Module(mlp()), data=data)
    close(trained(lambda: Module(mlp()), IACVCallback(folds=2), data=data), plain, 0)


def cached(size, shift=lambda _: torch.randn(4)):
    return lambda: Shifted(functools.lru_cache(size)(shift))


@pytest.mark.parametrize("data", [cached(None), cached(8, lambda index: index / 9)])
def test_a_cache_leaves_the_run_as_it_was(data):
    plain = trained(lambda: Module(mlp()), data=data)
    close(trained(lambda: Module(mlp()), IACVCallback(folds=2), data=data), plain, 0)


def test_a_generator_that_is_seeded_on_first_use_is_no_cache():
    def data():
        def shift(_):
            held[:] = held or [torch.Generator().manual_seed(int(torch.randint(99, ())))]
            return torch.randn(4, generator=held[0])

        held = []
        return Shifted(shift)

    plain = trained(lambda: Module(mlp()), data=data)
    close(trained(lambda: Module(mlp()), IACVCallback(folds=2), data=data), plain, 0)


@pytest.mark.parametrize("generator", [None, torch.Generator()])
@pytest.mark.parametrize("size", [1, 128])
def test_draws_in_a_cache_that_cannot_be_put_back_are_refused(size, generator):
    data = cached(size, lambda _: torch.randn(4, generator=generator))
    with pytest.raises(IACVError, match="keeps random draws in a cache"):
        trained(lambda: Module(mlp()), IACVCallback(folds=2), data=data)


def test_a_stop_iteration_does_not_end_the_epoch():
    def stopping(module, batch):
        return next(iter(()))

    with pytest.raises(IACVError, match="StopIteration"):
        trained(lambda: Module(mlp()), IACVCallback(method="refit", loss_fn=stopping))


def test_a_thread_that_ends_during_a_rerun_keeps_its_writes():
    class Preloaded(Dataset):
        def __init__(self):
            self.cache, self.asked = {}, threading.Event()
            self.source = enumerate(classes(12))
            self.thread = threading.Thread(target=self.preload)
            self.thread.start()

        def preload(self):
            self.asked.wait()
            for index, sample in self.source:
                self.cache[index] = sample

        def __len__(self):
            return 12

        def __getitem__(self, index):
            self.asked.set()
            self.thread.join()
            return self.cache[index]

    plain = trained(lambda: Module(mlp()), data=Preloaded)
    close(trained(lambda: Module(mlp()), IACVCallback(folds=2), data=Preloaded), plain, 0)
