"""The shadows' arithmetic and nothing else, written by hand for each kind of model.

Nothing is checked, and no state of the module is guarded. What IACV takes beyond these is the
price of running on any module. Each scores the real weights too, as IACV does.
"""

import copy
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.nn import functional as F


class Copies(pl.Callback):
    """Copies of the network, each with a fused optimizer, on batches without one of the folds."""

    def __init__(self, count: int, folds: int = 5) -> None:
        self.count, self.folds = count, folds

    def on_train_start(self, trainer: Any, model: Any) -> None:
        self.nets = [copy.deepcopy(model.net) for _ in range(self.count)]
        trained = ([p for p in net.parameters() if p.requires_grad] for net in self.nets)
        self.optimizers = [model.optimizer(weights, model.lr, fused=True) for weights in trained]

    def on_train_batch_end(self, trainer: Any, model: Any, _: Any, batch: Any, number: int) -> None:
        folds = torch.randint(self.folds, (len(batch[-1]),))  # only their sizes matter here
        for fold, (net, optimizer) in enumerate(zip(self.nets, self.optimizers, strict=True)):
            kept = (folds != fold).nonzero()[:, 0].to(model.device, non_blocking=True)
            *inputs, labels = (tensor[kept] for tensor in batch)
            optimizer.zero_grad()
            if len(labels) < 2:  # too few for BatchNorm
                continue
            model.loss(net(*inputs), labels).mul(len(labels) / len(folds)).backward()
            optimizer.step()

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: Any, model: Any) -> None:
        loader = trainer.train_dataloader
        for fold, shadow in enumerate(self.nets):
            for rows in torch.arange(fold, len(loader.dataset), self.folds).split(
                loader.batch_size
            ):
                batch = loader.collate_fn([loader.dataset[row] for row in rows.tolist()])
                *inputs, labels = (tensor.to(model.device) for tensor in batch)
                for net in (shadow, model.net):
                    model.loss(net.eval()(*inputs), labels).item()
                    net.train()


class Stacked(pl.Callback):
    """The trained linear layers as stacks, by `baddbmm` and fused Adam. A backbone runs once."""

    def __init__(self, count: int) -> None:
        self.count = count

    @torch.no_grad()
    def on_train_start(self, trainer: Any, model: Any) -> None:
        layers = [layer for layer in model.net if any(p.requires_grad for p in layer.parameters())]
        self.stacks = [
            torch.atleast_2d(p.t()).repeat(self.count, 1, 1).requires_grad_()
            for layer in layers
            for p in layer.parameters()
        ]
        self.optimizer = torch.optim.Adam(self.stacks, model.lr, fused=True)
        self.real = model.net[list(model.net).index(layers[0]) :]
        layers[0].register_forward_pre_hook(lambda _, given: setattr(self, "features", given[0]))
        x, self.labels = trainer.train_dataloader.dataset.tensors
        backbone = model.net[: len(model.net) - len(self.real)]
        self.all_features = torch.cat([backbone(part) for part in x.split(32)])

    def on_train_batch_end(self, trainer: Any, model: Any, _: Any, batch: Any, number: int) -> None:
        labels = batch[-1]
        kept = torch.arange(self.count)[:, None] != torch.randint(self.count, labels.shape)
        self.optimizer.zero_grad()
        each = self.losses(self.features.expand(self.count, -1, -1), labels.expand(self.count, -1))
        ((each * kept).sum() / len(labels)).backward()
        self.optimizer.step()

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: Any, model: Any) -> None:
        by_fold = (t.unflatten(0, (self.count, -1)) for t in (self.all_features, self.labels))
        self.losses(*by_fold).mean().item()
        model.loss(self.real(self.all_features), self.labels).item()

    def losses(self, values: Tensor, labels: Tensor) -> Tensor:
        for at in range(0, len(self.stacks), 2):
            weight, bias = self.stacks[at : at + 2]
            values = torch.baddbmm(bias, values.relu() if at else values, weight)
        return F.cross_entropy(values.mT, labels, reduction="none")


class PapersRule(pl.Callback):
    """For logistic regression under gradient descent on the whole table, without a bias."""

    def on_train_start(self, trainer: Any, model: Any) -> None:
        self.x, self.y = trainer.train_dataloader.dataset.tensors
        self.offsets, self.room = torch.zeros_like(self.x), torch.empty_like(self.x)

    @torch.no_grad()
    def on_before_optimizer_step(self, trainer: Any, model: Any, optimizer: Any) -> None:
        x, chances = self.x, model.outputs[-1].sigmoid()
        curvatures = chances * (1 - chances)
        hessian = x.T @ torch.mul(x, curvatures, out=self.room)
        own = (chances - self.y).addcmul_(curvatures, self.moved())
        torch.mm(self.offsets, hessian, out=self.room).addcmul_(own, x, value=-1)
        self.offsets.sub_(self.room, alpha=model.lr)

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: Any, model: Any) -> None:
        real = model.net(self.x)
        for scores in (real, real + self.moved()):
            model.loss(scores, self.y).item()

    def moved(self) -> Tensor:
        return torch.mul(self.offsets, self.x, out=self.room).sum(1, keepdim=True)
