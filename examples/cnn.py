"""A small CNN on scikit-learn's digits, with held-out accuracy."""

import argparse

import pytorch_lightning as pl
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy

from iacv_torch import IACVCallback


class CNN(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(
            nn.Conv2d(1, 8, 3),
            nn.ReLU(),
            nn.MaxPool2d(2),
            nn.Flatten(),
            nn.Dropout(0.1),
            nn.Linear(72, 10),
        )

    def training_step(self, batch, batch_idx):
        images, labels = batch
        return F.cross_entropy(self.net(images), labels)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=1e-2)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=100)
epochs = parser.parse_args().epochs

torch.manual_seed(0)
x, y = load_digits(return_X_y=True)
dataset = TensorDataset(torch.tensor(x[:640]).float().view(-1, 1, 8, 8) / 16, torch.tensor(y[:640]))

iacv = IACVCallback(patience=10, metrics={"accuracy": MulticlassAccuracy(10, average="micro")})
trainer = pl.Trainer(max_epochs=epochs, callbacks=[iacv], enable_checkpointing=False)
trainer.fit(CNN(), DataLoader(dataset, batch_size=32, shuffle=True))
iacv.summary()
