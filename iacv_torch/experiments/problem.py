"""The paper's logistic regression: its data, its loss and its optimizers.

The objective is the sum of the samples' losses plus λ‖θ‖², or plus λ‖θ‖₁ under proxgd. In training
the optimizer applies the penalty, while the baselines take it as an argument. Both are set up here,
because they must describe the same objective.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from iacv_torch.baselines import Baselines
from iacv_torch.experiments.config import Case, Experiment
from iacv_torch.experiments.sgd import PoissonBatchSampler
from iacv_torch.optim import ProximalSGD


def logistic_losses(model: nn.Module, batch: Sequence[Tensor]) -> Tensor:
    """Return each sample's loss, shaped (rows,), for a batch of (features, labels of 0 or 1)."""
    logits = model(batch[0])[:, 0]
    return F.softplus(logits, threshold=40) - batch[1] * logits


class Problem:
    """One trial's data. Every run on it starts from zero weights and gets the same batches."""

    def __init__(self, experiment: Experiment, case: Case, trial: int) -> None:
        self.experiment, self.case = experiment, case
        random = np.random.default_rng([experiment.seed, trial])
        # The true weights are drawn first, so that a trial has the same ones at every n.
        truth = np.zeros(experiment.features)
        truth[: experiment.nonzero] = random.standard_normal(experiment.nonzero)
        random.shuffle(truth)
        x = random.standard_normal((case.samples, experiment.features))
        y = random.random(case.samples) < 1 / (1 + np.exp(-x @ truth))
        self.data = torch.from_numpy(x), torch.from_numpy(y).double()
        self._batch_seed = int(random.integers(1 << 62))
        self._strength = experiment.penalty * case.samples  # the penalty's λ

    def model(self) -> nn.Linear:
        model = nn.Linear(self.experiment.features, 1, bias=False, dtype=torch.float64)
        nn.init.zeros_(model.weight)
        return model

    def optimizer(self, model: nn.Module) -> torch.optim.Optimizer:
        lr = self.experiment.step_size / self.case.rows_per_step
        if self.experiment.algorithm == "proxgd":
            return ProximalSGD(model.parameters(), lr, l1=self._strength)
        return torch.optim.SGD(model.parameters(), lr, weight_decay=2 * self._strength)

    def baselines(self, model: nn.Module) -> Baselines:
        if self.experiment.algorithm == "proxgd":
            return Baselines(model, logistic_losses, self.data, l1=self._strength)
        return Baselines(
            model,
            logistic_losses,
            self.data,
            penalty=lambda m: self._strength * (m.weight**2).sum(),
        )

    def batches(self) -> Iterator[tuple[Sequence[Tensor], Tensor]]:
        """Yield each step's batch and its samples' indices. Except under SGD, that is all data."""
        samples, steps, batch_size = self.case.samples, self.case.steps, self.case.batch_size
        if batch_size is None:
            yield from [(self.data, torch.arange(samples))] * steps
            return
        for drawn in PoissonBatchSampler(samples, batch_size, steps, self._batch_seed):
            indices = torch.tensor(drawn, dtype=torch.long)
            yield [part[indices] for part in self.data], indices
