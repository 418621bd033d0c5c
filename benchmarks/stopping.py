"""Test loss and time for each way of choosing when to stop."""

import argparse
import copy
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.common import Model, fit, print_row
from benchmarks.tasks import TASKS, Task
from iacv_torch import IACVCallback

PATIENCE = 15
WAYS = ["IACV", "Holdout", "Holdout, then refit", "5-fold CV", "No stopping"]


@torch.no_grad()
def loss_on(model: Model, dataset: TensorDataset) -> float:
    return float(model.loss(model.net(dataset.tensors[0]), dataset.tensors[1]))


class Curve(pl.Callback):
    """The loss on `dataset` after each epoch, and the seconds spent until then."""

    def __init__(self, dataset: TensorDataset, timed: bool) -> None:
        self.dataset, self.timed, self.start = dataset, timed, time.perf_counter()
        self.losses: list[float] = []
        self.seconds: list[float] = []

    def on_train_epoch_end(self, trainer: pl.Trainer, model: Any) -> None:
        before = time.perf_counter()
        self.losses.append(loss_on(model, self.dataset))
        self.start += 0 if self.timed else time.perf_counter() - before
        self.seconds.append(time.perf_counter() - self.start)


class KeepBest(pl.Callback):
    """What ModelCheckpoint does, without the time spent on files."""

    loss, epoch = float("inf"), 0

    def on_validation_end(self, trainer: pl.Trainer, model: Any) -> None:
        if (loss := float(trainer.callback_metrics["val_loss"])) < self.loss:
            self.loss, self.epoch, self.state = (
                loss,
                trainer.current_epoch,
                copy.deepcopy(model.state_dict()),
            )


def without_fold(dataset: TensorDataset, fold: int) -> tuple[TensorDataset, TensorDataset]:
    held = torch.arange(len(dataset)) % 5 == fold
    return TensorDataset(*dataset[~held]), TensorDataset(*dataset[held])


def cross_validated(task: Task, train: TensorDataset, seed: int) -> tuple[int, float]:
    """The epoch that five folds pick, and their time had patience on their mean stopped them."""
    curves = []
    for fold in range(5):
        rest, held = without_fold(train, fold)
        curves.append(Curve(held, timed=True))
        fit(*task.start(rest, seed), task.epochs, curves[-1])
    mean = np.mean([curve.losses for curve in curves], axis=0)
    ends = (e for e in range(task.epochs) if e - mean[: e + 1].argmin() >= PATIENCE)
    end = next(ends, task.epochs - 1)
    return int(mean[: end + 1].argmin()), sum(curve.seconds[end] for curve in curves)


def trial(name: str, seed: int) -> tuple[float, list[tuple[float, float]]]:
    """The best epoch's test loss, and each way's excess over it and time in unstopped fits."""
    task = TASKS[name]
    train, test = task.split(seed)
    fit(*task.start(train, seed), task.epochs, full := Curve(test, timed=False))

    model, loader = task.start(train, seed)
    seconds = fit(model, loader, task.epochs, IACVCallback(patience=PATIENCE))
    results = [(loss_on(model, test), seconds)]

    rest, held = without_fold(train, 0)
    (model, loader), best = task.start(rest, seed), KeepBest()
    stopping = EarlyStopping("val_loss", patience=PATIENCE)
    seconds = fit(model, loader, task.epochs, stopping, best, val=DataLoader(held, len(held)))
    model.load_state_dict(best.state)
    results.append((loss_on(model, test), seconds))

    # A final fit on all the data repeats the unstopped run, so it is read from that run.
    for epoch, spent in ((best.epoch, seconds), cross_validated(task, train, seed), (-1, 0)):
        results.append((full.losses[epoch], spent + full.seconds[epoch]))
    lowest = min(full.losses)
    return lowest, [(loss / lowest - 1, spent / full.seconds[-1]) for loss, spent in results]


def warm_up() -> None:
    torch.set_num_threads(1)
    task = TASKS["Wine, MLP"]
    fit(*task.start(task.split(0)[0], 0), 2, IACVCallback())


def percentages(excess: np.ndarray) -> list[str]:
    """`excess` is (seeds, ways)."""
    errors = excess.std(0, ddof=1) / len(excess) ** 0.5
    return [f"{100 * m:.1f} ± {100 * e:.1f}" for m, e in zip(excess.mean(0), errors, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    arguments = parser.parse_args()
    found = []
    print_row("Excess test loss, %", "Best epoch's loss", *WAYS, header=True)
    with ProcessPoolExecutor(
        arguments.workers, multiprocessing.get_context("spawn"), warm_up
    ) as pool:
        for name in TASKS:
            trials = pool.map(trial, [name] * arguments.seeds, range(arguments.seeds))
            lowest, results = zip(*trials, strict=True)
            found.append(np.array(results))
            print_row(name, f"{np.mean(lowest):.3f}", *percentages(found[-1][..., 0]))
    print_row("**Mean**", "", *percentages(np.mean(found, axis=0)[..., 0]))
    print_row("Time, in unstopped fits", *WAYS, header=True)
    for name, table in zip(TASKS, found, strict=True):
        print_row(name, *(f"{ratio:.2f}" for ratio in np.median(table[..., 1], axis=0)))


if __name__ == "__main__":
    main()
