"""The tasks of the benchmark on stopping. They were fixed before any result was seen."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import nn
from torch.utils.data import TensorDataset

from benchmarks import tasks
from benchmarks.common import cnn, mlp
from benchmarks.stopping import data

MOST_TESTED = 1000


def network(shape: torch.Size, outputs: int) -> nn.Module:
    return mlp(shape[0], 32, outputs)


def head(shape: torch.Size, outputs: int) -> nn.Module:
    return nn.Linear(shape[0], outputs)


def on_images(shape: torch.Size, outputs: int) -> nn.Module:
    return cnn(shape[-1])


def on_series(shape: torch.Size, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv1d(1, 8, 5, padding=2),
        nn.ReLU(),
        nn.MaxPool1d(4),
        nn.Flatten(),
        nn.Linear(8 * (shape[-1] // 4), outputs),
    )


def fine_tuned(shape: torch.Size, outputs: int) -> nn.Module:
    encoder = copy.deepcopy(data.for_fine_tuning()[1])
    return nn.Sequential(encoder, nn.Linear(encoder.bert.config.hidden_size, outputs))


@dataclass(frozen=True)
class Task:
    kind: str
    source: Callable[[], data.Data]
    samples: int  # to train on; the rest is the test set
    net: Callable[[torch.Size, int], nn.Module] = network
    lr: float = 5e-3
    epochs: int = 60
    patience: int = 10
    most_tested: int = MOST_TESTED
    weight_decay: float = 0.0

    def split(self, seed: int) -> tuple[TensorDataset, TensorDataset]:
        x, y = data.loaded(self.source)
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
        train, test = order[: self.samples], order[self.samples :][: self.most_tested]
        if self.kind == "Table":
            spread = x[train].std(0)
            x = ((x - x[train].mean(0)) / spread.where(spread > 0, torch.inf)).clamp(-5, 5)
        if y.is_floating_point():
            y = (y - y[train].mean()) / y[train].std()
        return TensorDataset(x[train], y[train]), TensorDataset(x[test], y[test])

    def new_model(self) -> nn.Module:
        x, y = data.loaded(self.source)
        return self.net(x.shape[1:], 1 if y.is_floating_point() else int(y.max()) + 1)


def table(samples: int, *source: str, **options: float) -> Task:
    return Task("Table", partial(data.table, *source), samples, **options)


def series(samples: int, name: str, length: int) -> Task:
    return Task("Time series", partial(data.series, name, length), samples, on_series, 2e-2)


TASKS = {
    "Alzheimer's": table(160, "modeldata/ad_data", "Class", lr=2e-3),
    "Attrition": table(300, "modeldata/attrition", "Attrition"),
    "Cells": table(300, "modeldata/cells", "class", "case"),
    "Credit": table(1000, "modeldata/credit_data", "Status"),
    "Churn": table(500, "modeldata/mlc_churn", "churn", "state"),
    "Job length": table(300, "modeldata/hpc_data", "class"),
    "Swiss labour": table(300, "AER/SwissLabor", "participation", lr=1e-2),
    "Mortgages": table(400, "AER/HMDA", "deny"),
    "Concrete": table(128, "modeldata/concrete", "compressive_strength", lr=2e-2, epochs=100),
    "Sacramento": table(300, "modeldata/Sacramento", "price", "zip"),
    "Windsor houses": table(160, "AER/HousePrices", "price"),
    "Wages": table(200, "AER/CPS1985", "wage"),
    "Digits": Task("Images", data.digits, 160, on_images, 2e-2, 40),
    "MNIST at 14×14": Task("Images", partial(tasks.load, "mnist"), 160, on_images, 1e-2, 30),
    "Reviews, head": Task("Text", partial(data.embedded, "reviews"), 300, head, 1e-2),
    "Art titles, head": Task("Text", partial(data.embedded, "titles"), 300, head, 1e-2),
    "Art titles, fine-tuned": Task(
        "Text", lambda: data.for_fine_tuning()[0], 100, fine_tuned, 5e-4, 8, 2, most_tested=300
    ),
    "Power demand": series(100, "ItalyPowerDemand", 24),
    "Leaf outlines": series(200, "OSULeaf", 64),
    "Arrowheads": series(110, "ArrowHead", 64),
    "Hydration": Task("Molecules", partial(data.molecules, "freesolv"), 200),
    "Solubility": Task("Molecules", partial(data.molecules, "solubility"), 300),
}
