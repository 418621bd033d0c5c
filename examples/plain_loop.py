"""Early stopping in a plain PyTorch loop, without Lightning."""

import argparse

import torch
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVTracker


def step(model, batch):
    x, y = batch
    return F.cross_entropy(model(x), y)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=100)
epochs = parser.parse_args().epochs

torch.manual_seed(0)
x, y = load_breast_cancer(return_X_y=True)
loader = DataLoader(
    TensorDataset(torch.tensor(scale(x)).float(), torch.tensor(y)), batch_size=32, shuffle=True
)
model = nn.Sequential(nn.Linear(30, 32), nn.ReLU(), nn.Linear(32, 2))
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)

tracker = IACVTracker(model, optimizer, step, loader, patience=10)
for _ in range(epochs):
    for batch in tracker.batches():
        optimizer.zero_grad()
        tracker.step(batch).backward()
        optimizer.step()
    tracker.evaluate()
    if tracker.should_stop:
        break
tracker.finish()
tracker.summary()
