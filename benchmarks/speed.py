"""Time and memory, as ratios within one run. Run it on an idle machine."""

import argparse
import time
from functools import partial
from statistics import median
from typing import Any
from unittest import mock

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, Subset

from benchmarks import memory, workloads
from benchmarks.common import fit, plan_of, print_row
from benchmarks.workloads import Workload
from iacv_torch import IACVCallback
from iacv_torch.run.stepper import ShadowStepper

FITS: dict[str, tuple[Workload, int]] = {
    "Logistic GD, n=1000, p=20": (partial(workloads.logistic, 1000, 20), 300),
    "MLP 64-64-10, n=1024": (partial(workloads.network, 1024), 40),
    "MLP 64-64-10, n=512": (partial(workloads.network, 512), 80),
    "MLP 64-64-10, n=256": (partial(workloads.network, 256), 160),
    "384→10 head, n=5000": (partial(workloads.head, 5000), 10),
    "Head on a frozen CNN, n=512": (partial(workloads.on_backbone, 512), 20),
    "CNN on 8×8 images, n=1024": (partial(workloads.small_cnn, 1024, 8), 20),
    "CNN on 28×28 images, n=1024": (partial(workloads.small_cnn, 1024, 28), 10),
}


def exact_step_seconds(n: int, p: int, steps: int) -> float:
    """Batched exact LOO for this one model: two products, in place, at its best block size."""
    x, y = workloads.logistic_data(n, p)
    shadows, medians = torch.zeros(n, p), []
    for block in sorted({min(n, size) for size in (64, 256, 1024)}):
        residuals, times = torch.empty(block, n), []
        for _ in range(steps):
            start = time.perf_counter()
            for first in range(0, n, block):
                some = shadows[first : first + block]
                part = torch.mm(some, x.T, out=residuals[: len(some)]).sigmoid_().sub_(y.T)
                part.diagonal(first).zero_()
                some.addmm_(part, x, alpha=-0.5 / n)
            times.append(time.perf_counter() - start)
        medians.append(median(times))
    return min(medians)


class EpochClock(pl.Callback):
    def __init__(self) -> None:
        self.ticks: list[float] = []

    def on_train_epoch_start(self, *_: Any) -> None:
        self.ticks.append(time.perf_counter())

    def typical(self) -> float:
        return median(b - a for a, b in zip(self.ticks, self.ticks[1:], strict=False))


def epoch_seconds(workload: Workload, epochs: int, *callbacks: pl.Callback) -> float:
    fit(*workload(), epochs, clock := EpochClock(), *callbacks)
    return clock.typical()


def against_exact(n: int, p: int) -> None:
    workload, times, original = (
        partial(workloads.logistic, n, p, True),
        [],
        ShadowStepper.step_shadows,
    )

    def timed(*arguments: Any) -> None:
        start = time.perf_counter()
        original(*arguments)
        times.append(time.perf_counter() - start)

    with mock.patch.object(ShadowStepper, "step_shadows", timed):
        watched = epoch_seconds(workload, 100, callback := IACVCallback())
    assert callback.fold_ids is not None and len(callback.fold_ids.unique()) == n
    added = watched - epoch_seconds(workload, 100)
    update, exact = median(times), exact_step_seconds(n, p, steps=max(3, 10**8 // n**2))
    print_row(
        f"n={n}, p={p}",
        f"{exact * 1e3:.1f} ms",
        f"{update * 1e3:.2f} ms",
        f"{exact / update:.1f}×",
        f"{added * 1e3:.1f} ms",
        f"{exact / added:.1f}×",
    )


def five_folds_seconds(workload: Workload, epochs: int) -> float:
    total = 0.0
    for fold in range(5):
        model, loader = workload()
        rows = torch.arange(len(loader.dataset))  # type: ignore[arg-type]
        train, val = (
            Subset(loader.dataset, rows[(rows % 5 == fold) == held].tolist())
            for held in (False, True)
        )
        total += fit(
            model, DataLoader(train, loader.batch_size, True), epochs, val=DataLoader(val, 256)
        )
    return total


def whole_fit(name: str, repeats: int) -> None:
    workload, epochs = FITS[name]
    plain, ratios = [], []
    for _ in range(repeats):
        plain.append(fit(*workload(), epochs))
        ratios.append(fit(*workload(), epochs, callback := IACVCallback()) / plain[-1])
    assert callback.fold_ids is not None
    same_folds = IACVCallback(method="linearized", folds=len(callback.fold_ids.unique()))
    other = fit(*workload(), epochs, same_folds) / median(plain)
    crossed = 1 + five_folds_seconds(workload, epochs) / median(plain)
    cells = f"{median(plain):.1f} s", f"{median(ratios):.2f}×", f"{other:.1f}×", f"{crossed:.1f}×"
    print_row(name, epochs, plan_of(callback), *cells)


def scaling() -> None:
    for name, make in (
        ("MLP 64-64-10", workloads.network),
        ("Logistic GD, p=20", lambda n: workloads.logistic(n, 20)),
    ):
        sizes = [partial(make, n) for n in (5000, 50_000)]
        small, large = (epoch_seconds(workload, 4, IACVCallback()) for workload in sizes)
        plain_small, plain_large = (epoch_seconds(workload, 4) for workload in sizes)
        print_row(name, f"{large / small:.1f}×", f"{plain_large / plain_small:.1f}×")


def main() -> None:
    parts = ["exact", "fits", "scaling", "memory"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    fit(*workloads.network(64), 1, IACVCallback())  # torch imports much of itself on first use
    if "exact" in arguments.only:
        columns = "Exact LOO step", "Shadow update", "Faster by", "All that IACV adds", "Faster by"
        print_row("Logistic GD", *columns, header=True)
        for n, p in ((1000, 20), (5000, 50), (20_000, 50)):
            against_exact(n, p)
    if "fits" in arguments.only:
        columns = "Epochs", "Rule, shadows", "Plain fit", "With IACV", "`linearized`", "5-fold CV"
        print_row("Whole fit", *columns, header=True)
        for name in FITS:
            whole_fit(name, arguments.repeats)
    if "scaling" in arguments.only:
        print_row(
            "From 5000 to 50,000 samples", "Time per epoch", "Same, without IACV", header=True
        )
        scaling()
    if "memory" in arguments.only:
        memory.report()


if __name__ == "__main__":
    main()
