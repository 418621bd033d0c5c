"""A scikit-learn pipeline with a skorch network, which trains on every row. Needs `skorch`."""

import argparse

import torch
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from skorch import NeuralNetClassifier
from torch import nn

from iacv_torch.integrations.skorch import IACVCallback

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=100)
epochs = parser.parse_args().epochs

x, y = load_breast_cancer(return_X_y=True)
x, x_test, y, y_test = train_test_split(x.astype("float32"), y, test_size=0.5, random_state=0)

torch.manual_seed(0)
iacv = IACVCallback(folds=10, patience=10)
net = NeuralNetClassifier(
    nn.Sequential(nn.Linear(30, 64), nn.ReLU(), nn.Linear(64, 2), nn.Softmax(-1)),
    optimizer=torch.optim.Adam,
    max_epochs=epochs,
    batch_size=64,
    iterator_train__shuffle=True,
    train_split=None,
    callbacks=[iacv],
)
# The scaler sees the held-out rows too. It doesn't see their labels, so that leaks very little.
pipeline = make_pipeline(StandardScaler(), net).fit(x, y)

iacv.summary()
probabilities = pipeline.predict_proba(x_test)
print(f"Test loss: {log_loss(y_test, probabilities):.3f}")
print(f"Calibrated: {log_loss(y_test, iacv.calibrate(probabilities).numpy()):.3f}")
