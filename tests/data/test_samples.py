"""The samples that train are scored, as they train."""

import copy
from unittest.mock import Mock

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset, default_collate
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVCallback, IACVError, IACVTracker, IACVWarning, compare
from tests.kit import Module, classes, close, cross_entropy, curve, fit, mlp, shuffled, watched

pytestmark = pytest.mark.usefixtures("float64")
both = pytest.mark.parametrize("method", ["auto", "refit"])

ROWS = [1, 2, 4, 5, 7, 8, 10, 11, 12]


def seeded():
    torch.manual_seed(0)
    return Module(mlp())


class Listed(data.Sampler):
    def __init__(self, rows):
        self.rows = list(rows)

    def __iter__(self):
        return (self.rows[at] for at in torch.randperm(len(self.rows)))

    def __len__(self):
        return len(self.rows)


SPLITS = {
    "subset sampler": lambda d, rows: DataLoader(d, 3, sampler=data.SubsetRandomSampler(rows)),
    "list": lambda d, rows: DataLoader(d, 3, sampler=rows),
    "own sampler": lambda d, rows: DataLoader(d, 3, sampler=Listed(rows)),
    "batches": lambda d, rows: DataLoader(d, batch_sampler=[rows[:4], rows[4:]]),
}


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("subset sampler", {}),
        ("list", {"method": "refit"}),
        ("own sampler", {"folds": 3, "audit": 2}),
        ("batches", {"folds": "loo"}),
    ],
)
def test_rows_that_a_sampler_holds_out_are_not_scored(name, settings):
    x, y = classes().tensors
    settings |= {"metrics": MulticlassAccuracy(3)}
    split = watched(seeded(), SPLITS[name](TensorDataset(x, y), ROWS), **settings)
    alone = SPLITS[name](TensorDataset(x[ROWS], y[ROWS]), list(range(len(ROWS))))
    expected = watched(seeded(), alone, **settings)
    close(split.history, expected.history)
    for result in ("loo_losses", "loo_predictions", "fold_ids"):
        close(getattr(split, result)[ROWS], getattr(expected, result))
    others = [row for row in range(len(x)) if row not in ROWS]
    assert split.loo_losses[others].isnan().all() and split.loo_predictions[others].isnan().all()
    assert (split.fold_ids[others] == -1).all()
    assert "over 9 samples" in split.summary() and compare(split, split) == (0, 0)


def test_groups_that_a_sampler_holds_out_get_no_shadow_and_the_run_resumes():
    loader, groups = DataLoader(classes(), 3, sampler=ROWS), [0, 1, 2] * 4 + [1]
    whole = watched(seeded(), loader, 4, folds=groups)
    assert whole.fold_ids.tolist() == [-1, 0, 1] * 4 + [0]
    fit(seeded(), loader, IACVCallback(folds=groups)).save_checkpoint("half.ckpt")
    resumed = watched(seeded(), loader, 4, {"ckpt_path": "half.ckpt"}, folds=groups)
    close(resumed.history, whole.history, 1e-6)


def test_a_sampler_that_brings_in_other_rows_later_is_reported():
    sampler = Listed(ROWS)
    growing = pl.callbacks.LambdaCallback(on_train_epoch_end=lambda *_: sampler.rows.append(0))
    with pytest.warns(IACVWarning, match="now draws samples that it held out"):
        fit(seeded(), DataLoader(classes(), 3, sampler=sampler), IACVCallback(), growing)


@both
@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_no_batch_is_larger_than_the_loaders(size, method):
    collate = Mock(side_effect=default_collate)
    watched(seeded(), shuffled(classes(), size, collate_fn=collate), method=method, folds=2)
    assert max(len(call.args[0]) for call in collate.call_args_list) == size


class Augmented(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x, y, torch.randn(2)


CHANGES = {
    "one label": lambda d: d.tensors[1][77:78].add_(1).remainder_(3),
    "one input, through NumPy": lambda d: d.tensors[0].numpy()[77].fill(2.0),
    "other tensors": lambda d: setattr(d, "tensors", (d.tensors[0] * 2, d.tensors[1].flip(0))),
}


@pytest.mark.parametrize(
    ("kind", "size"), [(TensorDataset, 50), (Augmented, 50), (TensorDataset, 100)]
)
@pytest.mark.parametrize("name", CHANGES)
def test_changed_samples_are_scored_as_they_now_are(name, kind, size):
    """A batch of all 100 is the same at each step, until the change."""
    dataset, module = kind(*classes(100).tensors), seeded()

    def change(trainer, module):
        if trainer.current_epoch == 2:
            CHANGES[name](dataset)

    callback = IACVCallback(folds=2)
    changing = pl.callbacks.LambdaCallback(on_train_epoch_start=change)
    fit(module, DataLoader(dataset, size, shuffle=size < 100), callback, changing, epochs=3)
    close(curve(callback, "train_loss")[-1], cross_entropy(module, dataset.tensors).item())


def test_a_transfer_hook_that_changes_is_scored_as_it_now_is():
    class Fading(Module):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] / (1 + self.current_epoch), batch[1]

    module, (x, y) = Fading(mlp()), classes().tensors
    callback = watched(module, shuffled(classes()), 3, folds=2)
    close(curve(callback, "train_loss")[-1], cross_entropy(module, (x / 3, y)).item())


def test_a_reloaded_loader_may_bring_other_labels():
    x, y = classes().tensors

    class Relabelling(Module):
        def train_dataloader(self):
            return shuffled(TensorDataset(x, (y + self.current_epoch) % 3))

    module = Relabelling(mlp())
    callback = watched(module, None, 3, {"reload_dataloaders_every_n_epochs": 1}, folds=2)
    close(curve(callback, "train_loss")[-1], cross_entropy(module, (x, (y + 2) % 3)).item())


def mix(batch):
    batch[0] = (batch[0] + batch[0].flip(0)) / 2


EDITS = {
    "replaced": lambda batch: batch.__setitem__(0, batch[0] * 3 - 1),
    "in place": lambda batch: batch[0].mul_(3),
    "through NumPy": lambda batch: np.negative(batch[0].numpy(), out=batch[0].numpy()),
    "mixed": mix,
}


@pytest.mark.parametrize("name", EDITS)
def test_edits_in_a_hook_count_as_those_of_a_collate_function(name):
    class Editing(Module):
        def on_train_batch_start(self, batch, batch_idx):
            EDITS[name](batch)

    def collate(samples):
        EDITS[name](batch := default_collate(samples))
        return batch

    net = mlp()
    hooked = watched(Editing(copy.deepcopy(net)), DataLoader(classes(12), 6), folds=2)
    collated = watched(Module(net), DataLoader(classes(12), 6, collate_fn=collate), folds=2)
    close(hooked.history, collated.history)
    assert ("refit" in hooked.summary()) == (name == "mixed")


def test_mixing_that_begins_in_a_hook_later_takes_refit():
    def edit(trainer, module, batch, batch_idx):
        if trainer.current_epoch:
            mix(batch)

    callback = IACVCallback(folds=2)
    hook = pl.callbacks.LambdaCallback(on_train_batch_start=edit)
    fit(seeded(), DataLoader(classes(12), 6), callback, hook)
    assert len(callback.history) == 2 and "refit" in callback.summary()


def test_mixing_that_begins_in_the_collate_function_later_ends_the_curve():
    module = seeded()

    def collate(samples):
        batch = default_collate(samples)
        if module.current_epoch:
            mix(batch)
        return batch

    with pytest.warns(IACVWarning, match="begun to mix samples"):
        callback = watched(module, DataLoader(classes(12), 6, collate_fn=collate), 3, folds=2)
    assert len(callback.history) == 1


@pytest.mark.parametrize("own_indices", [False, True])
def test_a_plain_loop_that_edits_its_batches_is_refused(own_indices):
    module = seeded()
    optimizer = module.configure_optimizers()
    tracker = IACVTracker(module, optimizer, cross_entropy, DataLoader(classes(), 4))
    x, y = next(tracker.batches())
    tracker.step((x * 2, y), range(4) if own_indices else None).backward()
    with pytest.raises(IACVError, match="inside the step function"):
        optimizer.step()


class Items(data.Dataset):
    def __init__(self, item):
        self.x, self.y = classes(30).tensors
        self.item, self.order, self.rng = item, torch.arange(30), np.random.default_rng(0)

    def __len__(self):
        return 30

    def __getitem__(self, index):
        return self.item(self, int(self.order[index]))


def row(d, index):
    return d.x[index], d.y[index]


def of_a_class(d, index):
    members = (d.y == index % 3).nonzero()[:, 0]
    return row(d, members[torch.randint(len(members), ())])


DRAWING = {
    "torch": lambda d, i: row(d, torch.randint(30, ())),
    "own generator, with noise": lambda d, i: (
        d.x[j := d.rng.integers(30)] + d.rng.random(),
        d.y[j],
    ),
    "unseeded": lambda d, i: row(d, np.random.default_rng().integers(30)),
    "within a class": of_a_class,
    "a partner": lambda d, i: (*row(d, i), d.x[np.random.randint(30)]),
}
AUGMENTING = {
    "noise": lambda d, i: (d.x[i] + torch.randn(4), d.y[i]),
    "own generator": lambda d, i: (d.x[i] * d.rng.random(), d.y[i]),
    "unseeded": lambda d, i: (d.x[i] * np.random.default_rng().random(), d.y[i]),
    "noise on few distinct rows": lambda d, i: (d.x[i % 4] + torch.randn(4), d.y[i % 4]),
    "flips": lambda d, i: (d.x[i].flip(0) if torch.rand(()) < 0.5 else d.x[i], d.y[i]),
    "blanking": lambda d, i: (d.x[i] * (torch.rand(()) > 0.2), d.y[i]),
    "crops whose masks are often blank": lambda d, i: (
        *row(d, i),
        d.x[i].abs() * (i > 0 and 0.5 < np.random.rand() < 0.6),  # as under the census's seed
    ),
    "a mask and a copy": lambda d, i: (
        *row(d, i),
        torch.rand(4).round(),
        d.x[i].roll(np.random.randint(4)),
    ),
}


@pytest.mark.parametrize("name", DRAWING)
def test_a_data_set_that_draws_at_random_is_refused(name):
    with pytest.raises(IACVError, match="draws its samples at random"):
        watched(seeded(), DataLoader(Items(DRAWING[name]), 10))


@pytest.mark.parametrize("name", AUGMENTING)
def test_augmentation_is_not_taken_for_drawing(name):
    callback = watched(seeded(), shuffled(Items(AUGMENTING[name]), 15), 3, folds=2)
    assert len(callback.history) == 3 and "exact rule" in callback.summary()


@both
@pytest.mark.parametrize("item", [row, AUGMENTING["noise"], AUGMENTING["own generator"]])
def test_a_data_set_that_reshuffles_itself_ends_the_curve(item, method):
    dataset, callback = Items(item), IACVCallback(method=method, folds=2)
    shuffling = pl.callbacks.LambdaCallback(
        on_train_epoch_end=lambda *_: setattr(dataset, "order", torch.randperm(30))
    )
    with pytest.warns(IACVWarning, match="moved its samples"):
        fit(seeded(), DataLoader(dataset, 15), callback, shuffling, epochs=3)
    assert len(callback.history) == 1
