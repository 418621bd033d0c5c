"""The module, the Trainer and the tables that the benchmarks share."""

import contextlib
import io
import logging
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

from iacv_torch import IACVCallback
from iacv_torch.results.results import record_of


class Model(pl.LightningModule):
    def __init__(
        self,
        net: nn.Module,
        loss: Callable[[Tensor, Tensor], Tensor] = F.cross_entropy,
        optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam,
        lr: float = 1e-3,
    ) -> None:
        super().__init__()
        self.net, self.loss, self.optimizer, self.lr = net, loss, optimizer, lr

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        return self.loss(self.net(batch[0]), batch[1])

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        self.log("val_loss", self.loss(self.net(batch[0]), batch[1]))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer([p for p in self.parameters() if p.requires_grad], lr=self.lr)


class OrdinaryModel(Model):
    """It logs, and keeps its outputs for the end of the epoch, as most modules do."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.outputs: list[Tensor] = []

    def training_step(self, batch: Sequence[Tensor], batch_idx: int) -> Tensor:
        outputs = self.net(*batch[:-1])
        loss = self.loss(outputs, batch[-1])
        self.log("train_loss", loss)
        self.outputs.append(outputs.detach())
        return loss

    def on_train_epoch_end(self) -> None:
        self.log("mean_output", torch.cat(self.outputs).mean())
        self.outputs.clear()

    def validation_step(self, batch: Sequence[Tensor], batch_idx: int) -> None:
        self.log("val_loss", self.loss(self.net(*batch[:-1]), batch[-1]))


def fit(
    model: Model,
    loader: DataLoader,
    epochs: int,
    *callbacks: pl.Callback,
    val: DataLoader | None = None,
    device: str = "cpu",
) -> float:
    """Seconds for a whole fit. No logger or progress bar pads the time of the plain run."""
    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    trainer = pl.Trainer(
        accelerator=device,
        devices=1,
        max_epochs=epochs,
        callbacks=list(callbacks),
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
    )
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        trainer.fit(model, loader, val)
    return time.perf_counter() - start


def mlp(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def cnn(side: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 8, 3, padding=1),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(8, 16, 3, padding=1),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Linear(16 * (side // 4) ** 2, 10),
    )


def plan_of(callback: IACVCallback) -> str:
    plan = record_of(callback).plan
    assert plan and not record_of(callback).failure
    return f"{plan.method}, {plan.count}"


def print_row(*cells: Any, header: bool = False) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + "---|" * len(cells))
