"""Run by test_ensemble.py in a process of its own, since autograd can't be forked once used."""

import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.strategies import DDPStrategy
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback
from tests.kit import Module, adam, classes, close, fit, mlp
from tests.shadows.distributed_runs import ORDER, SAMPLES, Halves


class Net(Module):
    def __init__(self):
        super().__init__(mlp(), optimizer=adam)

    def forward(self, x):
        return self.net(x)


def trained(ranks, **options):
    torch.manual_seed(0)
    iacv, dataset = IACVCallback(folds=5, init_fn=Net, min_delta=9, warmup=1), classes(SAMPLES)
    loader = Halves(dataset) if ranks > 1 else DataLoader(dataset, 8, sampler=ORDER)
    if ranks > 1:
        options["strategy"] = DDPStrategy(start_method="fork", process_group_backend="gloo")
    options |= {"devices": ranks, "precision": "64-true", "enable_checkpointing": True}
    saver = ModelCheckpoint(str(ranks), "{epoch}", save_top_k=-1)
    fit(Net().double(), loader, iacv, saver, epochs=3, **options)
    return iacv


if __name__ == "__main__":
    torch.set_num_threads(1)
    runs = trained(2), trained(2, ckpt_path="2/epoch=1.ckpt"), trained(1)
    x = torch.randn(4, 4).double()
    two, resumed, one = (iacv.calibrate(iacv.ensemble()(x), best=True) for iacv in runs)
    close([two, resumed], [one, one])
