"""Run as a script: `held_out` on two ranks, which fork before autograd has run here."""

import pytorch_lightning as pl
import torch
from torch import nn

from iacv_torch import IACVCallback, held_out
from tests.kit import QUIET, close, curve
from tests.validation.task import Validated, loaders, logged


class Counting(Validated):
    def validation_step(self, batch, batch_idx):
        super().validation_step(batch, batch_idx)
        self.log("seen", float(len(batch[0])), reduce_fx="sum", sync_dist=True)
        self.all_gather(batch[0])  # which needs batches of one size

    def on_train_end(self):
        torch.save((self.state_dict(), torch.get_rng_state()), f"{self.name}{self.global_rank}.pt")


def fitted(name, *callbacks, mark=lambda loader: loader):
    (train, val), module = loaders(), Counting(nn.BatchNorm1d(6))
    module.name = name
    trainer = pl.Trainer(
        **QUIET, devices=2, strategy="ddp_fork", max_epochs=2, callbacks=list(callbacks)
    )
    trainer.fit(module, train, mark(val))
    return trainer


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    fitted("plain")
    even = [0] * 10 + [1] * 10 + [2] * 6
    for folds, seen in ((even, 26), (3, 52), (20, 52)):  # an odd fold can't be shared out
        trainer = fitted("ours", iacv := IACVCallback(folds=folds), mark=held_out)
        close(logged(trainer)["val_loss"], curve(iacv)[-1])
        assert trainer.callback_metrics["seen"] == seen
        for rank in range(2):
            close(torch.load(f"ours{rank}.pt"), torch.load(f"plain{rank}.pt"), 0)
