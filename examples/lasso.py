"""The lasso by proximal descent, with its penalty chosen by a paired comparison of LOO losses."""

import argparse

import pytorch_lightning as pl
import torch
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback, compare
from iacv_torch.optim import ProximalSGD


class Lasso(pl.LightningModule):
    def __init__(self, l1):
        super().__init__()
        self.l1, self.linear = l1, nn.Linear(10, 1, bias=False)

    def training_step(self, batch, batch_idx):
        x, y = batch
        return F.mse_loss(self.linear(x)[:, 0], y)

    def configure_optimizers(self):
        return ProximalSGD(self.parameters(), lr=0.1, l1=self.l1)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=200)
epochs = parser.parse_args().epochs

dataset = TensorDataset(
    *(torch.tensor(scale(part)).float() for part in load_diabetes(return_X_y=True))
)
runs = {}
for l1 in (0.02, 0.1, 0.4):
    torch.manual_seed(0)
    # One evaluation, at the end: it is the converged models that are compared.
    model, iacv = runs[l1] = Lasso(l1), IACVCallback(every_n_steps=epochs)
    trainer = pl.Trainer(
        max_epochs=epochs, callbacks=[iacv], enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(model, DataLoader(dataset, batch_size=len(dataset)))

for l1, (model, iacv) in runs.items():
    difference, stderr = compare(iacv, runs[0.02][1])
    print(
        f"l1={l1}: {model.linear.weight.count_nonzero()} features, LOO loss "
        f"{iacv.history[-1]['loo_loss']:.3f}, {difference:+.3f} ± {stderr:.3f} against l1=0.02"
    )
