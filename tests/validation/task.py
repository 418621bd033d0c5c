"""A module with an ordinary validation step, and what plain refits give for that."""

import copy

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Dataset
from torchmetrics.classification import MulticlassAUROC

from iacv_torch import IACVCallback, held_out
from tests.kit import Module, adam, classes, fit, mlp
from tests.oracle import refitted

N = 26


class Validated(Module):
    def __init__(self, *middle, optimizer=adam):
        torch.manual_seed(0)
        super().__init__(mlp(4, 3, *middle), optimizer=optimizer)
        self.auroc = MulticlassAUROC(3)

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        logits = self.net(batch[0])
        self.log("val_loss", F.cross_entropy(logits, batch[1]), sync_dist=True)
        if not dataloader_idx:
            self.auroc.update(logits.softmax(1), batch[1])
            self.log("val_auroc", self.auroc)

    test_step = validation_step


class Noisy(Dataset):
    def __init__(self, clean):
        self.clean = clean

    def __len__(self):
        return len(self.clean)

    def __getitem__(self, index):
        x, y = self.clean[index]
        return x + 0.5 * torch.randn_like(x), y


def loaders(**options):
    return DataLoader(classes(N), 9), DataLoader(classes(N), 4, **options)


def scores_of(logits, y):
    return {
        "val_loss": F.cross_entropy(logits, y).item(),
        "val_auroc": MulticlassAUROC(3)(logits.softmax(1), y).item(),
    }


@torch.no_grad()
def pooled(fold_ids, net_of, data=None):
    """The scores when each sample meets `net_of(left_out)`."""
    x, y = (data or classes(N)).tensors
    logits = torch.empty(len(x), 3)
    for fold in fold_ids[fold_ids >= 0].unique():
        with torch.enable_grad():
            net = net_of(fold_ids == fold)
        logits[fold_ids == fold] = net.eval()(x[fold_ids == fold])
    return scores_of(logits[fold_ids >= 0], y[fold_ids >= 0])


def of_refits(start, fold_ids, epochs):
    fewest = 1 + any(isinstance(layer, nn.BatchNorm1d) for layer in start.modules())
    return pooled(
        fold_ids,
        lambda out: refitted(copy.deepcopy(start), loaders()[0], out, epochs, fewest=fewest).net,
    )


def logged(trainer):
    return {key: trainer.callback_metrics[key].item() for key in ("val_loss", "val_auroc")}


def cross_validated(module, *callbacks, epochs=2, trainer=None, **settings):
    train, val = loaders()
    iacv = IACVCallback(**{"folds": 3} | settings)
    return iacv, fit(
        module, train, iacv, *callbacks, epochs=epochs, val=held_out(val), **trainer or {}
    )
