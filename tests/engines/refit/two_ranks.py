"""Runs under two gloo processes. Started by test_ranks.py, which reads what this saves."""

import torch
from pytorch_lightning.strategies import DDPStrategy
from torch import nn

from iacv_torch import IACVCallback
from tests.kit import Module, classes, cross_entropy, fit, mlp
from tests.shadows.distributed_runs import Halves

SAMPLES, EPOCHS = 16, 3


class Resetting(Module):
    def on_train_epoch_start(self):
        self.net[1].reset_running_stats()


def loss_at(module, batch, rank, epoch):
    loss = cross_entropy(module, batch)
    return loss.sqrt() if module.training and rank == 1 and epoch else loss


def step(module, batch):
    return loss_at(module, batch, module.global_rank, module.current_epoch)


def start():
    torch.manual_seed(0)
    return Resetting(mlp(4, 3, nn.BatchNorm1d(6)), step).double()


def main():
    torch.set_num_threads(1)
    found = {}
    for method in ("refit", "auto"):
        callback = IACVCallback(method=method, folds=3)
        strategy = DDPStrategy(start_method="fork", process_group_backend="gloo")
        options = {"epochs": EPOCHS, "devices": 2, "strategy": strategy, "precision": "64-true"}
        fit(start(), Halves(classes(SAMPLES)), callback, **options)
        found[method] = len(callback.history), callback.fold_ids, callback.loo_losses
    torch.save(found, "found.pt")


if __name__ == "__main__":
    main()
