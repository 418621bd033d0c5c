"""Leave-one-out along a whole lasso path, in one fit by proximal descent."""

import argparse

import pytorch_lightning as pl
import torch
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback
from iacv_torch.optim import ProximalSGD

PENALTIES = [0.0, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5]


class Lasso(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(10, 1, bias=False)
        nn.init.zeros_(self.linear.weight)

    def training_step(self, batch, batch_idx):
        x, y = batch
        return F.mse_loss(self.linear(x)[:, 0], y)

    def configure_optimizers(self):
        return ProximalSGD(self.parameters(), lr=0.1)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=500)
epochs = parser.parse_args().epochs

x, y = (torch.tensor(scale(part)).float() for part in load_diabetes(return_X_y=True))
# One evaluation, at the end: it is the converged models that are compared. With patience, the
# module ends on the winner's weights.
model, iacv = Lasso(), IACVCallback(search={"l1": PENALTIES}, every_n_steps=epochs, patience=1)
trainer = pl.Trainer(
    max_epochs=epochs, callbacks=[iacv], enable_checkpointing=False, enable_progress_bar=False
)
trainer.fit(model, DataLoader(TensorDataset(x, y), batch_size=len(x)))

for result in iacv.search_results:
    print(f"l1={result['l1']:<6} LOO loss {result['best_score']:.4f}")
print(f"{iacv.best_params} keeps {model.linear.weight.count_nonzero()} of 10 features")
