"""A usual step waits for the device once, and its checks are as strict as on the CPU."""

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback, IACVTracker, IACVWarning
from tests.device.models import problem, same_results
from tests.kit import adam, classes, cross_entropy, fit, sgd

USUAL = slice(5, 8)  # between the scheduled checks, and before any evaluation


class Reads(pl.Callback):
    def __init__(self, stand_in):
        self.stand_in, self.at_start, self.counts = stand_in, 0, []

    def on_train_batch_start(self, *_):
        self.at_start = self.stand_in.reads.value

    def on_train_batch_end(self, *_):
        self.counts.append(self.stand_in.reads.value - self.at_start)


def logging_step(module, batch):
    loss = cross_entropy(module, batch)
    module.log("loss", loss)
    module.outputs.append(loss.detach())
    return loss


@pytest.mark.parametrize(
    ("name", "optimizer", "settings", "options"),
    [
        ("linear", sgd, {"method": "hessian", "folds": "loo"}, {}),
        *(
            (name, optimizer, {"method": method, "folds": 2}, options)
            for method in ("exact", "refit")
            for name, optimizer, options in [
                ("dropout", adam, {"gradient_clip_val": 0.1}),
                ("cnn", sgd, {}),
                ("mlp", sgd, {"accumulate_grad_batches": 2}),
            ]
        ),
    ],
)
def test_a_usual_step_reads_once(stand_in, on_device, name, optimizer, settings, options):
    batches = options.get("accumulate_grad_batches", 1)
    module, loader = problem(name, logging_step, optimizer, 120 * batches, batch_size=12)
    module.outputs, reads = [], Reads(stand_in)
    fit(module, loader, reads, IACVCallback(**settings), epochs=1, **on_device(), **options)
    by_update = torch.tensor(reads.counts).view(-1, batches).sum(1)
    assert 1 <= by_update[USUAL].min() <= by_update[USUAL].max() <= batches


class Meddling(pl.Callback):
    """Does something at the start of the sixth batch, or just before its update."""

    def __init__(self, at_start=None, before_update=None):
        self.at_start, self.before_update = at_start, before_update

    def on_train_batch_start(self, trainer, module, *_):
        if self.at_start and trainer.global_step == 5:
            self.at_start(module)

    def on_before_optimizer_step(self, trainer, module, _):
        if self.before_update and trainer.global_step == 5:
            self.before_update(module)


@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize(
    ("meddling", "cause"),
    [
        ({"at_start": lambda m: m.net[0].weight.data.mul_(0.9)}, "changed outside"),
        ({"before_update": lambda m: m.net[0].weight.grad.mul_(0.5)}, "not that of the step"),
    ],
)
def test_one_read_notices_meddling(on_device, method, meddling, cause):
    callbacks = Meddling(**meddling), IACVCallback(method=method, folds=2)
    with pytest.warns(IACVWarning, match=f"after 5 steps.*{cause}"):
        fit(*problem("mlp", samples=48), *callbacks, epochs=1, **on_device())


@pytest.mark.parametrize("method", ["exact", "refit"])
def test_an_edit_of_the_statistics_reaches_the_shadows(on_device, method):
    def shift(module):
        (norm,) = (layer for layer in module.net if isinstance(layer, nn.BatchNorm2d))
        norm.running_mean.data.fill_(3)

    def run(**options):
        callback = IACVCallback(method=method, folds=2)
        fit(*problem("cnn", samples=42), Meddling(shift), callback, epochs=1, **options)
        return callback

    same_results(run(**on_device()), run())


@pytest.mark.parametrize("method", ["exact", "refit"])
@pytest.mark.parametrize(("scale", "batches"), [(1, 1), (1024, 1), (1, 3)])
def test_more_weights_and_folds_add_no_waits(stand_in, device, monkeypatch, method, scale, batches):
    def waits(layers, folds):
        model = nn.Sequential(*(nn.Linear(4, 4) for _ in range(layers))).to(device)
        optimizer, counts = torch.optim.SGD(model.parameters(), 0.01), []
        loader = DataLoader(classes(48 * batches), 8)
        tracker = IACVTracker(model, optimizer, step, loader, method=method, folds=folds)
        for number, batch in enumerate(tracker.batches(), 1):
            (tracker.step(batch, scale=1 / batches) * scale / batches).backward()
            if number % batches == 0:
                for weight in model.parameters():
                    weight.grad /= scale
                optimizer.step()
                optimizer.zero_grad()
                counts.append(stand_in.reads.value)
        return counts[-1] - counts[-2]

    def step(model, batch):
        x, y = (part.to(device, non_blocking=True) for part in batch)
        return F.cross_entropy(model(x), y)

    monkeypatch.setattr(stand_in.counts_uploads, "value", 1)
    assert waits(layers=1, folds=2) == waits(layers=4, folds=5) <= 2 + batches
