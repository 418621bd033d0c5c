"""Other ways to get a held-out curve."""

import time
from statistics import median
from typing import Any

import torch
from torch.utils.data import DataLoader, Subset

from benchmarks import workloads
from benchmarks.speed.race import Entrant
from benchmarks.workloads import Workload


def five_folds(workload: Workload) -> list[Entrant]:
    """Five fits that validate at each epoch, without the final fit."""
    fits = []
    for fold in range(5):
        model, loader = workload()
        rows = torch.arange(len(loader.dataset))  # type: ignore[arg-type]
        train, val = (
            DataLoader(
                Subset(loader.dataset, rows[(rows % 5 == fold) == held].tolist()),
                loader.batch_size,
                shuffle=not held,
                collate_fn=loader.collate_fn,
            )
            for held in (False, True)
        )
        fits.append(Entrant(model, train, val=val))
    return fits


def exact_step_seconds(n: int, p: int, steps: int) -> float:
    """Batched exact LOO for logistic GD: two products, in place, at its best block size."""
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


def real_mlp_seconds(n: int, epochs: int, folds: int) -> float:
    """pytabkit's RealMLP, which trains its folds as one. With one, it holds out a fifth."""
    from pytabkit import RealMLP_TD_Classifier  # type: ignore[import-not-found]

    data: Any = workloads.network(n)[1].dataset
    model = RealMLP_TD_Classifier(
        device="cpu", random_state=0, n_cv=folds, n_epochs=epochs, n_threads=torch.get_num_threads()
    )
    start = time.perf_counter()
    model.fit(*(tensor.numpy() for tensor in data.tensors))
    return time.perf_counter() - start
