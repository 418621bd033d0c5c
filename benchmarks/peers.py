"""Other ways to get a held-out curve, each timed in seconds."""

import time
from statistics import median
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils.data import DataLoader, Subset

from benchmarks import workloads
from benchmarks.common import fit
from benchmarks.workloads import Workload


def five_folds_seconds(workload: Workload, epochs: int) -> float:
    """Five fits that validate at each epoch, without the final fit."""
    total = 0.0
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
        total += fit(model, train, epochs, val=val)
    return total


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


def stacked_mlps_seconds(n: int, epochs: int) -> float:
    """A copy of the MLP for each sample, trained without it by `baddbmm` and fused Adam."""
    model, loader = workloads.network(n)
    x, y = loader.dataset[:]  # type: ignore[index]
    start = time.perf_counter()
    stacks = [torch.atleast_2d(p.detach().t()).repeat(n, 1, 1) for p in model.parameters()]
    first, first_bias, second, second_bias = (stack.requires_grad_() for stack in stacks)
    optimizer, shadows = torch.optim.Adam(stacks, model.lr, fused=True), torch.arange(n)

    def losses(inputs: Tensor, labels: Tensor) -> Tensor:
        scores = torch.baddbmm(second_bias, torch.baddbmm(first_bias, inputs, first).relu(), second)
        return F.cross_entropy(scores.mT, labels, reduction="none")

    for _ in range(epochs):
        for rows in torch.randperm(n).split(32):
            kept = shadows[:, None] != rows
            optimizer.zero_grad()
            each = losses(x[rows].expand(n, -1, -1), y[rows].expand(n, -1))
            ((each * kept).sum() / len(rows)).backward()
            optimizer.step()
        with torch.no_grad():
            losses(x[:, None], y[:, None]).mean().item()
    return time.perf_counter() - start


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
