"""One task and seed, under each way of tuning the rate and the decay.

The grid was fixed before any result was seen.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import optuna
from torch.utils.data import TensorDataset

from benchmarks.stopping.tasks import Task
from benchmarks.stopping.ways import (
    FOLDS,
    Fit,
    Outcome,
    bagging,
    fold_fits,
    loss_of,
    ours,
    rival,
    stop,
)

RATE_FACTORS, DECAYS = (1 / 3, 1, 3), (0, 1e-3, 1e-2, 1e-1)
WAYS = [
    "5-fold bagging, untuned",
    "Grid by hand",
    "Optuna at equal time",
    "IACV searched model",
    "IACV searched ensemble",
]


class Tuning:
    """Tries settings by 5-fold CV, and refits the best on all the data."""

    def __init__(self, train: TensorDataset, test: TensorDataset, seed: int) -> None:
        self.train, self.test, self.seed = train, test, seed
        self.seconds, self.lowest = 0.0, math.inf

    def loss(self, task: Task, trial: optuna.Trial | None = None) -> float:
        folds = fold_fits(task, self.train, TensorDataset(*self.test[:1]), self.seed)
        epoch, _ = stop(task, folds, lambda epoch, loss: is_pruned(trial, epoch, loss))
        self.seconds += sum(fit.spent for fit in folds)
        if (loss := sum(fit.losses[epoch] for fit in folds)) < self.lowest:
            self.lowest, self.best = loss, (task, folds, epoch)
        return loss

    def outcome(self) -> Outcome:
        task, folds, epoch = self.best
        full = Fit(task, self.train, None, self.test).started(self.seed).through(epoch)
        folds[0].test = self.test
        return rival(full.tested[epoch], self.seconds + full.spent, folds, [epoch] * FOLDS)


def is_pruned(trial: optuna.Trial | None, epoch: int, loss: float) -> bool:
    if trial is None:
        return False
    trial.report(loss, epoch)
    trial.set_user_attr("pruned", trial.should_prune())
    return bool(trial.user_attrs["pruned"])


def by_optuna(task: Task, tuning: Tuning, seconds: float) -> Outcome:
    """TPE with median pruning, over the grid's range. Only the fits' time is counted."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(seed=tuning.seed),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=2, n_warmup_steps=3),
    )
    study.enqueue_trial({"factor": 1, "decay": DECAYS[1] / 10})
    while tuning.seconds < seconds:
        trial = study.ask()
        lr = task.lr * trial.suggest_float("factor", RATE_FACTORS[0], RATE_FACTORS[-1], log=True)
        decay = trial.suggest_float("decay", DECAYS[1] / 10, DECAYS[-1], log=True)
        loss = tuning.loss(replace(task, lr=lr, weight_decay=decay), trial)
        if trial.user_attrs["pruned"]:
            study.tell(trial, state=optuna.trial.TrialState.PRUNED)
        else:
            study.tell(trial, loss)
    return tuning.outcome()


def trial(task: Task, seed: int) -> dict[str, Any]:
    train, test = task.split(seed)
    rates, grid = [task.lr * factor for factor in RATE_FACTORS], Tuning(train, test, seed)
    for lr, decay in itertools.product(rates, DECAYS):
        grid.loss(replace(task, lr=lr, weight_decay=decay))
    settings = {"search": {"lr": rates, "weight_decay": DECAYS}, "init_fn": task.new_model}
    model, ensemble, _ = ours(task, train, test, seed, folds=FOLDS, **settings)
    outcomes = [
        bagging(task, fold_fits(task, train, test, seed)),
        grid.outcome(),
        by_optuna(task, Tuning(train, test, seed), model.seconds),
        model,
        ensemble,
    ]
    full, y = Fit(task, train, None, test).started(seed).through(task.epochs - 1), test.tensors[1]
    return {
        "best": min(float(loss_of(outputs, y)) for outputs in full.tested),
        "estimates": {"The searched model": model.against_test(y)},
        "ways": {way: outcome.figures(y) for way, outcome in zip(WAYS, outcomes, strict=True)},
    }
