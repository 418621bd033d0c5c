"""Loaders, samplers and batches: followed against refits, or refused."""

from collections import namedtuple
from dataclasses import dataclass
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import pytorch_lightning as pl
import torch
from torch.nn import functional as F
from torch.utils import data
from torch.utils.data import DataLoader, default_collate

from iacv_torch import IACVCallback, IACVError, IACVWarning
from tests.kit import QUIET, Module, classes, close, curve, mlp, shuffled, watched
from tests.oracle import check_against_refits, entropies, mean_of

pytestmark = pytest.mark.usefixtures("float64")


class Unsized(data.Sampler):
    """Without a length, Lightning fetches one batch ahead."""

    def __iter__(self):
        yield from (torch.randperm(7).tolist() * 2)[:10]


LOADERS = {
    "workers": lambda d: shuffled(d, num_workers=2),
    "persistent workers": lambda d: shuffled(d, num_workers=2, persistent_workers=True),
    "weighted": lambda d: DataLoader(d, 4, sampler=data.WeightedRandomSampler([5, 5, 0] * 3, 12)),
    "no length": lambda d: DataLoader(d, 4, sampler=Unsized()),
    "batch sampler": lambda d: DataLoader(d, batch_sampler=[[8, 8, 1], [2], [0, 3, 4, 1]]),
    "drop_last": lambda d: shuffled(d, drop_last=True),
    "subset": lambda d: shuffled(data.Subset(d, [8, 1, 5, 3, 0, 2])),
    "concatenated": lambda d: shuffled(d + classes(3, seed=2)),
}


@pytest.mark.filterwarnings("ignore:.*__len__.*", "ignore:.*persistent_workers.*")
@pytest.mark.parametrize("name", LOADERS)
def test_loader(name):
    check_against_refits(Module(mlp()), LOADERS[name](classes(9)), mean_of(entropies), entropies)


@pytest.mark.parametrize(
    "options", [{"limit_train_batches": 2}, {"reload_dataloaders_every_n_epochs": 1}]
)
def test_trainer_options_for_loading(options):
    check_against_refits(
        Module(mlp()), shuffled(classes()), mean_of(entropies), entropies, trainer=options
    )


def test_another_callback_may_peek_into_the_loader():
    def peek(trainer, module, batch, batch_idx):
        if batch_idx:
            next(iter(trainer.train_dataloader))

    peeking = [pl.callbacks.LambdaCallback(on_train_batch_start=peek)]
    check_against_refits(Module(mlp()), shuffled(classes()), mean_of(entropies), callbacks=peeking)


@dataclass
class Record:
    x: torch.Tensor
    y: torch.Tensor


@dataclass(slots=True)
class Slotted:
    x: torch.Tensor
    y: torch.Tensor


@dataclass(slots=True)
class Numbered(Slotted):
    ids: torch.Tensor


class WithAttributes(dict):
    def __init__(self, x, y):
        super().__init__(ids=y + 1)
        self.x, self.y = x, y

    def to(self, *_, **__):  # or Lightning would rebuild it from its items
        return self


Pair = namedtuple("Pair", "x y")
HOLDERS = {
    "dict": (
        lambda x, y: {"x": x, "more": {"y": y, "names": ["a"] * len(y)}},
        lambda b: (b["x"], b["more"]["y"]),
    ),
    "dataclass": (Record, lambda b: (b.x, b.y)),
    "inherited slots": (lambda x, y: Numbered(x, y, y + 1), lambda b: (b.x, b.y)),
    "a dict with attributes": (WithAttributes, lambda b: (b.x, b.y)),
    "named tuple": (Pair, tuple),
    "transposed": (lambda x, y: (x.T, torch.ones(4), y), lambda b: (b[0].T * b[1], b[2])),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_custom_collate(name):
    pack, unpack = HOLDERS[name]

    def run(step, collate):
        torch.manual_seed(0)
        loader = shuffled(classes(), collate_fn=collate)
        return watched(Module(mlp(), step), loader, folds="loo").loo_losses

    packed = run(lambda m, b: entropies(m, unpack(b)).mean(), lambda s: pack(*default_collate(s)))
    close(packed, run(lambda m, b: entropies(m, b).mean(), None))


def test_a_batch_that_refers_to_itself_is_refused():
    def collate(samples):
        root = SimpleNamespace(rows=default_collate(samples))
        root.child = SimpleNamespace(parent=root)
        return root

    module = Module(mlp(), lambda m, b: entropies(m, b.rows).mean())
    with pytest.raises(IACVError, match="refer back to each other"):
        watched(module, shuffled(classes(), collate_fn=collate))


def test_data_module_with_transfer_hooks():
    x, y = classes().tensors

    class Hooked(pl.LightningDataModule):
        def train_dataloader(self):
            return shuffled(data.TensorDataset(x, y))

        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch[0] + 1, batch[1]

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] * 2, batch[1]

    def run(source):
        torch.manual_seed(0)
        return curve(watched(Module(mlp()), source))

    close(run(Hooked()), run(shuffled(data.TensorDataset(2 * (x + 1), y))))


class Jittered(data.TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.1 * torch.randn_like(x), y, index


def test_shadows_train_on_the_real_augmentation():
    loader = shuffled(Jittered(*classes().tensors))
    check_against_refits(Module(mlp()), loader, mean_of(entropies), indices_of=lambda b: b[2])


def test_scoring_without_a_cache_gives_the_same(monkeypatch):
    def run():
        torch.manual_seed(0)
        return curve(
            watched(Module(mlp()), shuffled(Jittered(*classes(200).tensors), 50), 3, folds=8)
        )

    cached = run()
    monkeypatch.setattr("iacv_torch.engines.traced.memory._CACHE_SHARE", 0)
    assert run() == cached


def test_evaluation_loads_the_data_once():
    class Counting(data.TensorDataset):
        def __getitem__(self, index):
            note(index)
            return super().__getitem__(index)

    def loads(epochs):
        note.reset_mock()
        watched(Module(mlp()), shuffled(Counting(*classes(20).tensors)), epochs)
        return note.call_count

    note = Mock()
    assert loads(4) - loads(1) == 3 * 20


def test_probing_the_layout_does_not_copy_the_whole_table():
    table = data.TensorDataset(torch.randn(20, 4), torch.zeros(20, dtype=torch.long))

    def collate(samples):
        storages = [x.untyped_storage() for x, _ in samples]
        note({s.nbytes() for s in storages if s.data_ptr() != table.tensors[0].data_ptr()})
        return default_collate(samples)

    note = Mock()
    watched(Module(mlp()), shuffled(table, collate_fn=collate), 1)
    assert {size for call in note.call_args_list for size in call.args[0]} == {4 * 8}


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(classes())


class Wrapping(DataLoader):
    def __iter__(self):
        yield from super().__iter__()


def crops(samples):
    x, y = default_collate(samples)
    return x.repeat(2, 1), y.repeat(2)


def mixed(samples):
    x, y = default_collate(samples)
    return (x + x.roll(1, 0)) / 2, y


REFUSED = {
    "iterable": (lambda d: DataLoader(Stream(), 4), "iterable data set"),
    "several": (lambda d: [shuffled(d), shuffled(d)], "one torch DataLoader"),
    "own __iter__": (lambda d: Wrapping(d, 4), "overrides __iter__"),
    "out of order": (lambda d: shuffled(d, num_workers=1, in_order=False), "in_order"),
    "no batches": (lambda d: DataLoader([d.tensors] * 3, None), "sample indices"),
    "crops": (lambda d: shuffled(d, collate_fn=crops), "don't map to samples"),
    "mixup": (lambda d: shuffled(d, collate_fn=mixed), "don't map to samples"),
    "sorted": (
        lambda d: shuffled(
            d, collate_fn=lambda s: default_collate(sorted(s, key=lambda i: i[0][0]))
        ),
        "don't map to samples",
    ),
    "dropping": (
        lambda d: shuffled(d, collate_fn=lambda s: default_collate(s[1:])),
        "don't map to samples",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_loader(name):
    make, message = REFUSED[name]
    with pytest.raises(IACVError, match=message):
        watched(Module(mlp()), make(classes(12)), method="exact")


def test_reloading_other_samples_ends_the_curve():
    class Changing(Module):
        def train_dataloader(self):
            return shuffled(classes(seed=self.current_epoch // 2))

    callback = IACVCallback()
    trainer = pl.Trainer(
        **QUIET, max_epochs=4, reload_dataloaders_every_n_epochs=1, callbacks=callback
    )
    with pytest.warns(IACVWarning, match="holds other samples"):
        trainer.fit(Changing(mlp(), lambda m, b: F.cross_entropy(m.net(b[0]), b[1])))
    assert (len(callback.history), trainer.current_epoch) == (2, 4)
