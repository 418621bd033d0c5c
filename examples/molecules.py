"""A graph network learns hydration energies from FreeSolv's molecules, with no validation split.

A batch is one joined graph, so IACV takes the refit engine. Needs torch_geometric and datamol.
"""

import argparse

import datamol
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GIN, global_add_pool
from torch_geometric.utils import from_smiles

from iacv_torch import IACVCallback

TRAINING = 200  # molecules; the others test the estimate


class Solvation(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.atoms = nn.EmbeddingBag(9 * 128, 32)  # an atom has nine features, each under 128
        self.graph = GIN(32, 32, num_layers=2, out_channels=1)

    def forward(self, molecules):
        atoms = self.atoms(molecules.x + 128 * torch.arange(9, device=self.device))
        return global_add_pool(self.graph(atoms, molecules.edge_index), molecules.batch)[:, 0]

    def training_step(self, molecules, batch_idx):
        return F.mse_loss(self(molecules), molecules.y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=5e-3)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epochs", type=int, default=200)
epochs = parser.parse_args().epochs

torch.manual_seed(0)
table = datamol.data.freesolv().sample(frac=1, random_state=0)
graphs = [from_smiles(smiles) for smiles in table.smiles]
for graph, energy in zip(graphs, table.expt, strict=True):
    graph.y = torch.tensor([energy])

model, iacv = Solvation(), IACVCallback(patience=15)
trainer = pl.Trainer(max_epochs=epochs, callbacks=[iacv], devices=1, enable_checkpointing=False)
trainer.fit(model, DataLoader(graphs[:TRAINING], batch_size=32, shuffle=True))

(test,) = DataLoader(graphs[TRAINING:], batch_size=len(graphs))
print(f"Held-out RMSE: {iacv.loo_losses.mean().sqrt():.2f} kcal/mol")
print(f"Test RMSE:     {F.mse_loss(model(test), test.y).sqrt():.2f} kcal/mol")
