"""One task and seed, under each way of arriving at a final model.

Ways share a fit where they would repeat it exactly, and each is charged its own CPU time.
"""

import contextlib
import io
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.stopping.tasks import Task
from iacv_torch import IACVTracker
from iacv_torch.results.calibration import fit_temperature
from iacv_torch.results.estimate import Estimate
from iacv_torch.results.results import record_of

FOLDS, LEVEL, BATCH = 5, 0.9, 32
WAYS = [
    "Holdout",
    "Holdout, then refit",
    "5-fold CV, then refit",
    "5-fold bagging",
    "No stopping",
    "IACV model",
    "IACV ensemble",
    "IACV model, `folds=2`",
]

Figures = dict[str, float | None]


def loss_of(outputs: Tensor, y: Tensor) -> Tensor:
    return F.mse_loss(outputs, y) if y.is_floating_point() else F.cross_entropy(outputs, y)


def step(model: nn.Module, batch: list[Tensor]) -> Tensor:
    return loss_of(model(batch[0]), batch[1])


@torch.no_grad()
def predicted(model: nn.Module, dataset: TensorDataset) -> Tensor:
    return model.eval()(dataset.tensors[0])


def start(
    task: Task, train: TensorDataset, seed: int
) -> tuple[nn.Module, torch.optim.Optimizer, DataLoader]:
    torch.manual_seed(seed)
    model, order = task.new_model(), torch.Generator().manual_seed(seed)
    optimizer = torch.optim.Adam(
        model.parameters(), task.lr, weight_decay=task.weight_decay, fused=True
    )
    return model, optimizer, DataLoader(train, BATCH, shuffle=True, generator=order)


class Fit:
    """A plain fit, which trains as far as it is asked to and keeps each epoch's outputs."""

    def __init__(
        self, task: Task, train: TensorDataset, held: TensorDataset | None, test: TensorDataset
    ) -> None:
        self.task, self.train, self.held, self.test = task, train, held, test
        self.held_out: list[Tensor] = []
        self.losses: list[float] = []
        self.tested: list[Tensor] = []
        self.seconds: list[float] = []

    def started(self, seed: int) -> "Fit":
        before = time.process_time()
        self.model, self.optimizer, self.loader = start(self.task, self.train, seed)
        self.spent, self.random = time.process_time() - before, torch.get_rng_state()
        return self

    def through(self, epoch: int) -> "Fit":
        torch.set_rng_state(self.random)
        while len(self.tested) <= epoch:
            before = time.process_time()
            self.model.train()
            for batch in self.loader:
                self.optimizer.zero_grad()
                step(self.model, batch).backward()
                self.optimizer.step()
            if self.held:
                self.held_out.append(predicted(self.model, self.held))
                self.losses.append(float(loss_of(self.held_out[-1], self.held.tensors[1])))
            self.spent += time.process_time() - before
            self.seconds.append(self.spent)
            self.tested.append(predicted(self.model, self.test))
        self.random = torch.get_rng_state()
        return self


def stop(
    task: Task, fits: list[Fit], is_pruned: Callable[[int, float], bool] = lambda *_: False
) -> tuple[int, float]:
    """The best epoch under patience on the fits' mean held-out loss, and the time until then."""
    best, lowest = 0, math.inf
    for epoch in range(task.epochs):
        if (loss := sum(fit.through(epoch).losses[epoch] for fit in fits)) < lowest:
            best, lowest = epoch, loss
        if is_pruned(epoch, loss) or epoch - best >= task.patience:
            break
    return best, sum(fit.seconds[epoch] for fit in fits)


@dataclass
class Outcome:
    outputs: Tensor  # on the test set
    seconds: float
    calibrated: Tensor | None = None
    covered: Tensor | None = None
    reported: float | None = None  # the loss that the way itself estimates
    estimate: Estimate | None = None

    def against_test(self, y: Tensor) -> list[float]:
        """Its test loss, what it reports, and its estimate with both ends."""
        assert self.reported is not None and self.estimate
        return [float(loss_of(self.outputs, y)), self.reported, *self.estimate]

    def figures(self, y: Tensor) -> Figures:
        loss = loss_of(self.outputs, y)
        error = loss.sqrt() if y.is_floating_point() else self.outputs.argmax(1).ne(y).float()
        return {
            "loss": float(loss),
            "calibrated": float(loss if self.calibrated is None else loss_of(self.calibrated, y)),
            "error": float(error.mean()),
            "seconds": self.seconds,
            "coverage": None if self.covered is None else float(self.covered.float().mean()),
            "reported": self.reported,
        }


def rival(outputs: Tensor, seconds: float, fits: list[Fit], epochs: list[int]) -> Outcome:
    """Calibrated as IACV is, on what `fits` held out at `epochs`."""
    held_out = torch.cat([fit.held_out[epoch] for fit, epoch in zip(fits, epochs, strict=True)])
    labels = torch.cat([fit.held.tensors[1] for fit in fits if fit.held])
    outcome = Outcome(outputs, seconds, reported=float(loss_of(held_out, labels)))

    def errors(scores: Tensor, y: Tensor) -> Tensor:
        if y.is_floating_point():
            return (scores - y).abs().flatten()
        return F.cross_entropy(scores, y, reduction="none")

    limit = errors(held_out, labels).kthvalue(math.ceil(LEVEL * (len(labels) + 1) - 1e-9)).values
    outcome.covered = errors(outputs, fits[0].test.tensors[1]) <= limit
    if not labels.is_floating_point():
        shares = F.one_hot(labels, outputs.shape[1]).double()
        outcome.calibrated = outputs / fit_temperature(held_out.double(), shares)
    return outcome


def ours(
    task: Task, train: TensorDataset, test: TensorDataset, seed: int, **settings: Any
) -> tuple[Outcome, Outcome, str]:
    """The model, the ensemble and the plan, with the defaults but for `patience` and `settings`."""
    before = time.process_time()
    model, optimizer, loader = start(task, train, seed)
    with contextlib.redirect_stdout(io.StringIO()):
        tracker = IACVTracker(model, optimizer, step, loader, patience=task.patience, **settings)
        for _ in range(task.epochs):
            for batch in tracker.batches():
                optimizer.zero_grad()
                tracker.step(batch).backward()
                optimizer.step()
            tracker.evaluate()
            if tracker.should_stop:
                break
        tracker.finish()
    seconds, record, y = time.process_time() - before, record_of(tracker), test.tensors[1]
    assert record.plan and not record.failure, record.failure
    ensemble, with_ensemble = tracker.ensemble(), time.process_time() - before

    def outcome(final: nn.Module, seconds: float, best: bool) -> Outcome:
        outputs = predicted(final, test)
        found = Outcome(outputs, seconds, reported=tracker.best_score, estimate=tracker.estimate())
        if y.is_floating_point():
            lower, upper = tracker.predict_interval(outputs, LEVEL, best=best)
            found.covered = (lower <= y) & (y <= upper)
        else:
            found.calibrated = tracker.calibrate(outputs, best=best)
            found.covered = tracker.predict_set(outputs, LEVEL, best=best).gather(1, y[:, None])
        return found

    plan = f"{record.plan.method}, {record.plan.count}"
    return outcome(model, seconds, False), outcome(ensemble, with_ensemble, True), plan


def fold_fits(task: Task, train: TensorDataset, test: TensorDataset, seed: int) -> list[Fit]:
    """Each has its own start, for bagging. The first, which is the holdout, has the full fit's."""
    fits = []
    for fold in range(FOLDS):
        held = torch.arange(len(train)) % FOLDS == fold
        parts = TensorDataset(*train[~held]), TensorDataset(*train[held])
        fits.append(Fit(task, *parts, test).started(seed + 1000 * fold))
    return fits


def bagging(task: Task, folds: list[Fit]) -> Outcome:
    epochs, seconds = zip(*(stop(task, [fit]) for fit in folds), strict=True)
    bagged = torch.stack([fit.tested[e] for fit, e in zip(folds, epochs, strict=True)]).mean(0)
    return rival(bagged, sum(seconds), folds, list(epochs))


def trial(task: Task, seed: int) -> dict:
    train, test = task.split(seed)
    full = Fit(task, train, None, test).started(seed).through(task.epochs - 1)
    folds = fold_fits(task, train, test, seed)
    (first, seconds), (common, together) = stop(task, folds[:1]), stop(task, folds)
    model, _, plan = ours(task, train, test, seed)
    few = {count: ours(task, train, test, seed, folds=count)[0] for count in (2, 3, 5)}
    outcomes = [
        rival(folds[0].tested[first], seconds, folds[:1], [first]),
        rival(full.tested[first], seconds + full.seconds[first], folds[:1], [first]),
        rival(full.tested[common], together + full.seconds[common], folds, [common] * FOLDS),
        bagging(task, folds),
        Outcome(full.tested[-1], full.seconds[-1]),  # it holds nothing out to calibrate on
        model,
        ours(task, train, test, seed, init_fn=task.new_model)[1],
        few[2],
    ]
    y = test.tensors[1]
    return {
        "best": min(float(loss_of(outputs, y)) for outputs in full.tested),
        "classifies": not y.is_floating_point(),
        "plan": plan,
        "estimates": {"The default": model.against_test(y)}
        | {f"`folds={count}`": one.against_test(y) for count, one in few.items()},
        "ways": {way: outcome.figures(y) for way, outcome in zip(WAYS, outcomes, strict=True)},
    }
