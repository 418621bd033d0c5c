"""A network overfits the diabetes data, and IACV stops it without a validation split."""

import argparse
import logging
import warnings

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch import IACVCallback


class Regressor(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(10, 64), nn.ReLU(), nn.Linear(64, 1))

    def training_step(self, batch, batch_idx):
        x, y = batch
        return F.mse_loss(self.net(x), y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=2e-3)


def train(dataset, epochs, callbacks=(), logger=False):
    torch.manual_seed(0)
    model = Regressor()
    trainer = pl.Trainer(
        max_epochs=epochs,
        callbacks=list(callbacks),
        logger=logger,
        devices=1,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, DataLoader(dataset, batch_size=32, shuffle=True))
    return model


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=300)
parser.add_argument("--plot", metavar="FILE", help="save a picture of the curve")
arguments = parser.parse_args()
logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", module="pytorch_lightning")

x, y = load_diabetes(return_X_y=True)
parts = train_test_split(scale(x), scale(y)[:, None], test_size=0.5, random_state=0)
x_train, x_test, y_train, y_test = (torch.tensor(part, dtype=torch.float32) for part in parts)
dataset = TensorDataset(x_train, y_train)

iacv = IACVCallback(patience=40)
stopped = train(
    dataset, arguments.epochs, [iacv], TensorBoardLogger("lightning_logs", "quickstart")
)
unstopped = train(dataset, arguments.epochs)

print()
iacv.summary()
print()
for name, model in (("stopped by IACV", stopped), (f"after {arguments.epochs} epochs", unstopped)):
    print(f"Test loss, {name}: {F.mse_loss(model.net(x_test), y_test):.3f}")
print("\nTo see the curves: tensorboard --logdir lightning_logs")
if arguments.plot:
    iacv.plot().savefig(arguments.plot, dpi=130)
