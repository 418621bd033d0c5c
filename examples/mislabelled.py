"""Finds wrong labels by their held-out loss: a shadow can't memorize a sample it never saw.

The held-out logits are also what `cleanlab` otherwise needs K fits for. It must be installed.
"""

import argparse

import pytorch_lightning as pl
import torch
from cleanlab.filter import find_label_issues
from sklearn.datasets import load_digits
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback

SPOILED = 50


class Classifier(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def training_step(self, batch, batch_idx):
        x, y = batch
        return F.cross_entropy(self.net(x), y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=5e-3)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=50)
epochs = parser.parse_args().epochs

torch.manual_seed(0)
x, y = map(torch.tensor, load_digits(return_X_y=True))
spoiled = torch.randperm(len(y))[:SPOILED]
y[spoiled] = (y[spoiled] + torch.randint(1, 10, (SPOILED,))) % 10

iacv = IACVCallback(patience=5)
trainer = pl.Trainer(max_epochs=epochs, callbacks=[iacv], enable_checkpointing=False)
trainer.fit(Classifier(), DataLoader(TensorDataset(x.float() / 16, y), batch_size=64, shuffle=True))

suspects = iacv.loo_losses.topk(SPOILED).indices
found = torch.isin(suspects, spoiled).sum()
print(f"{found} of the {SPOILED} highest held-out losses are spoiled labels.")
for index in suspects[:5].tolist():
    guess = iacv.loo_predictions[index].argmax()
    print(f"Sample {index} is labelled {y[index]}, but looks like {guess}.")

probabilities = iacv.calibrate(iacv.loo_predictions).softmax(1)
flagged = torch.from_numpy(find_label_issues(y.numpy(), probabilities.numpy(), n_jobs=1))
print(f"cleanlab flags {flagged.sum()} labels, and {flagged[spoiled].sum()} of them are spoiled.")
