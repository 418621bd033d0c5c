"""An ordinary LightningCLI script, to which a config file adds early stopping by IACV.

python examples/cli.py fit --config configs/lightning_cli.yaml
"""

import pytorch_lightning as pl
import torch
from pytorch_lightning.cli import LightningCLI
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset


class Classifier(pl.LightningModule):
    def __init__(self, hidden: int = 32) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(30, hidden), nn.Tanh(), nn.Linear(hidden, 2))

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])


class BreastCancer(pl.LightningDataModule):
    def __init__(self, batch_size: int = 64) -> None:
        super().__init__()
        self.batch_size = batch_size

    def train_dataloader(self) -> DataLoader:
        x, y = load_breast_cancer(return_X_y=True)
        dataset = TensorDataset(torch.tensor(scale(x), dtype=torch.float32), torch.tensor(y))
        return DataLoader(dataset, self.batch_size, shuffle=True)


if __name__ == "__main__":
    LightningCLI(Classifier, BreastCancer)
