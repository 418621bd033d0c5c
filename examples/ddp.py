"""Two processes share the batches and the shadows. The callback needs no setting for it."""

import argparse

import pytorch_lightning as pl
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback


class Classifier(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def training_step(self, batch, batch_idx):
        x, y = batch
        return F.cross_entropy(self.net(x), y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=1e-2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=100)
    epochs = parser.parse_args().epochs

    pl.seed_everything(0)
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    iacv = IACVCallback(patience=5)
    trainer = pl.Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        max_epochs=epochs,
        callbacks=[iacv],
        enable_checkpointing=False,
    )
    trainer.fit(
        Classifier(), DataLoader(TensorDataset(x.float() / 16, y), batch_size=64, shuffle=True)
    )
    if trainer.is_global_zero:
        iacv.summary()
