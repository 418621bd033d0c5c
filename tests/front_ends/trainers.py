"""One task under each trainer.

Each function trains `net` on samples (x, y, keep), and returns its front end, or None without
`settings`. A refit is the same call without settings, on data whose `keep` is 0 for a fold.
"""

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F
from torch.optim.lr_scheduler import ExponentialLR
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback, IACVTracker
from tests.kit import QUIET

BATCH, LR, LIMIT = 6, 0.05, 0.3


def loss_of(logits, y, keep):
    return (F.cross_entropy(logits, y, reduction="none") * keep).mean()


def step(net, batch):
    return loss_of(net(batch[0]), *batch[1:])


def loader_of(data):
    return DataLoader(data, BATCH, shuffle=True)


class Normalized(torch.optim.SGD):
    """Is not elementwise, as Muon is not."""

    def step(self, closure=None):
        loss = closure() if closure else None
        for group in self.param_groups:
            for weight in group["params"]:
                weight.data.sub_(group["lr"] * weight.grad / (weight.grad.norm() + 0.1))
        return loss


def two_optimizers(net):
    matrices, others = ([p for p in net.parameters() if p.dim() == dim] for dim in (2, 1))
    return [Normalized(matrices, LR), torch.optim.AdamW(others, LR)]


class Automatic(pl.LightningModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        return step(self.net, batch)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), LR)


class Manual(Automatic):
    automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.manual_backward(loss := step(self.net, batch))
        nn.utils.clip_grad_norm_(self.parameters(), LIMIT, norm_type=3)
        self.clip_gradients(self.optimizers()[1], 0.05, "value")
        for optimizer, schedule in zip(self.optimizers(), self.lr_schedulers(), strict=True):
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
        self.log("loss", loss)

    def configure_optimizers(self):
        optimizers = two_optimizers(self.net)
        return optimizers, [ExponentialLR(optimizer, 0.95) for optimizer in optimizers]


def lightning(net, data, epochs, settings, kind=Automatic):
    callback = settings and IACVCallback(**settings)
    trainer = pl.Trainer(**QUIET, max_epochs=epochs, callbacks=callback)
    trainer.fit(kind(net), loader_of(data))
    return callback


def manual(net, data, epochs, settings):
    return lightning(net, data, epochs, settings, Manual)


def _loop(net, optimizer, loader, epochs, settings, update):
    """`update(loss)` makes the backward pass and the steps. `loss` is a function."""
    tracker = settings and IACVTracker(net, optimizer, step, loader, clip_norm=LIMIT, **settings)
    for _ in range(epochs):
        for batch in tracker.batches() if tracker else loader:
            update(lambda batch=batch: tracker.step(batch) if tracker else step(net, batch))
        if tracker and tracker.evaluate() and tracker.should_stop:
            break
    if tracker:
        tracker.finish()
    return tracker


def loop(net, data, epochs, settings):
    optimizers = two_optimizers(net)

    def update(loss):
        net.zero_grad()
        loss().backward()
        nn.utils.clip_grad_norm_(net.parameters(), LIMIT)
        for optimizer in optimizers:
            optimizer.step()

    return _loop(net, optimizers, loader_of(data), epochs, settings, update)


def accelerate(net, data, epochs, settings, **options):
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=3, **options)
    optimizer = torch.optim.AdamW(net.parameters(), LR)
    net, optimizer, loader = accelerator.prepare(net, optimizer, loader_of(data))

    def update(loss):
        with accelerator.accumulate(net):
            accelerator.backward(loss())
            if accelerator.sync_gradients:
                accelerator.clip_grad_norm_(net.parameters(), LIMIT)
            optimizer.step()
            optimizer.zero_grad()

    return _loop(net, optimizer, loader, epochs, settings, update)


def fabric(net, data, epochs, settings, **options):
    from lightning.fabric import Fabric

    fabric = Fabric(accelerator="cpu", **options)
    net, optimizer = fabric.setup(net, torch.optim.AdamW(net.parameters(), LR))

    def update(loss):
        optimizer.zero_grad()
        fabric.backward(loss())
        fabric.clip_gradients(net, optimizer, max_norm=LIMIT)
        optimizer.step()

    return _loop(
        net, optimizer, fabric.setup_dataloaders(loader_of(data)), epochs, settings, update
    )


class WithLoss(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x, y=None, keep=None):
        return self.net(x) if y is None else {"loss": loss_of(self.net(x), y, keep)}


def training_arguments(**changes):
    transformers = pytest.importorskip("transformers", "4.57")
    usual = {
        "output_dir": "out",
        "per_device_train_batch_size": BATCH,
        "learning_rate": LR,
        "save_strategy": "no",
        "disable_tqdm": True,
        "use_cpu": True,
        "report_to": [],
    }
    return transformers.TrainingArguments(**usual | changes)


def huggingface(net, data, epochs, settings):
    arguments = training_arguments(num_train_epochs=epochs, gradient_accumulation_steps=3)
    from transformers import Trainer

    from iacv_torch.integrations.huggingface import IACVCallback

    callback = settings and IACVCallback(**settings)
    samples = [dict(zip(("x", "y", "keep"), sample, strict=True)) for sample in data]
    Trainer(WithLoss(net), arguments, None, samples, callbacks=callback and [callback]).train()
    return callback


class Criterion(nn.Module):
    def forward(self, logits, target):
        return loss_of(logits, target[:, 0].long(), target[:, 1])


def skorch(net, data, epochs, settings):
    from skorch import NeuralNet
    from skorch.callbacks import GradientNormClipping, LRScheduler

    from iacv_torch.integrations.skorch import IACVCallback

    callback, (x, y, keep) = settings and IACVCallback(**settings), data.tensors
    others = [GradientNormClipping(LIMIT), LRScheduler(ExponentialLR, gamma=0.8)]
    NeuralNet(
        net,
        Criterion,
        optimizer=torch.optim.AdamW,
        lr=LR,
        max_epochs=epochs,
        batch_size=BATCH,
        iterator_train__shuffle=True,
        train_split=None,
        callbacks=[*others, callback] if callback else others,
    ).fit(x, torch.stack([y, keep], 1))
    return callback


TRAINERS = [lightning, manual, loop, accelerate, fabric, huggingface, skorch]
