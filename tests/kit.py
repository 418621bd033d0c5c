"""Small modules, data and Trainers that the tests share."""

import json
from pathlib import Path
from unittest import mock

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback
from iacv_torch.run.planning import Planner

ROOT = Path(__file__).parent.parent
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def cross_entropy(module, batch):
    return F.cross_entropy(module.net(batch[0]), batch[1])


def squared_error(module, batch):
    return F.mse_loss(module.net(batch[0]).squeeze(-1), batch[1])


def sgd(module):
    return torch.optim.SGD(module.parameters(), lr=0.1)


def adam(module):
    return torch.optim.Adam(module.parameters(), lr=0.02)


class Module(pl.LightningModule):
    def __init__(self, net, step=cross_entropy, optimizer=sgd):
        super().__init__()
        self.net, self.step, self.make_optimizer = net, step, optimizer

    def training_step(self, batch, batch_idx):
        return self.step(self, batch)

    def configure_optimizers(self):
        return self.make_optimizer(self)


def mlp(inputs=4, outputs=3, *middle):
    return nn.Sequential(nn.Linear(inputs, 6), *middle, nn.Tanh(), nn.Linear(6, outputs))


def classes(n=13, shape=(4,), count=3, seed=1):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n, *shape, generator=generator)
    noisy = x.flatten(1)[:, :count] + torch.randn(n, count, generator=generator)
    return TensorDataset(x, noisy.argmax(1))


def numbers(n=13, width=4, seed=1):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n, width, generator=generator)
    return TensorDataset(x, x[:, 0] + torch.randn(n, generator=generator))


def stock(name):
    """One of Lightning's callbacks, which an older version may lack."""
    return getattr(pl.callbacks, name, None) or pytest.skip(f"This Lightning has no {name}.")


def shuffled(dataset, batch_size=4, **options):
    return DataLoader(dataset, batch_size, shuffle=True, **options)


def fit(module, loader, *callbacks, epochs=2, val=None, ckpt_path=None, **options):
    trainer = pl.Trainer(**QUIET | options, max_epochs=epochs, callbacks=list(callbacks))
    trainer.fit(module, loader, val, ckpt_path=ckpt_path)
    return trainer


def watched(module, loader, epochs=2, trainer=None, **settings):
    callback = IACVCallback(**settings)
    fit(module, loader, callback, epochs=epochs, **(trainer or {}))
    return callback


def curve(callback, key="loo_loss"):
    return [row[key] for row in callback.history]


def reference():
    return json.loads((ROOT / "tests" / "fixtures" / "logistic.json").read_text())


def reference_curve(method, optimizer):
    """The CV loss on the authors' problem through a Trainer, at the steps that they report."""
    figures = reference()
    dataset = TensorDataset(torch.tensor(figures["X"]), torch.tensor(figures["y"]).double())
    net = nn.Linear(5, 1, bias=False)
    nn.init.zeros_(net.weight)
    module = Module(
        net,
        lambda m, b: F.binary_cross_entropy_with_logits(m.net(b[0])[:, 0], b[1], reduction="sum"),
        optimizer,
    )
    losses = curve(watched(module, DataLoader(dataset, 60), 100, method=method, folds="loo"))
    return [losses[step - 1] for step in figures["steps"]]


def close(actual, expected, tolerance=1e-9):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=True)


def unstratified():
    """Inside, a count deals its folds without regard to class, as when the fixtures were made."""
    return mock.patch.object(Planner, "_classes", None)
