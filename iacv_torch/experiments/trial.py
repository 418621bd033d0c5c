"""Runs one trial, and measures each estimator against exact leave-one-out.

The same problem is trained twice with `IACVTracker`: with `method="hessian"`, which is the paper's
IACV, and with `method="exact"`, which is the reference. Both runs get the same batches, so their
real weights follow the same path. The baselines are computed from those weights at each measured
step.
"""

import contextlib
import io
import time
import warnings
from dataclasses import dataclass

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from iacv_torch.baselines import approximation_error, relative_cv_error
from iacv_torch.errors import IACVError, IACVWarning
from iacv_torch.experiments.config import Case, Experiment
from iacv_torch.experiments.problem import Problem, logistic_losses
from iacv_torch.experiments.sgd import epoch_doubling
from iacv_torch.tracker.tracker import IACVTracker

ESTIMATORS = ("baseline", "ij", "ns", "iacv")
EARLY_STEP = 10  # always measured, so that all cases can be compared there


@dataclass(frozen=True)
class Measurement:
    """One measure of one method, at one step of one trial."""

    case: str
    trial: int
    step: int
    method: str  # one of ESTIMATORS, or "exact"
    measure: str  # "approximation_error", "relative_cv_error" or "seconds"
    value: float


@dataclass(frozen=True)
class _Checkpoint:
    """What a run had at a measured step: its real weights, its shadows and their CV loss."""

    weights: Tensor
    shadows: dict[str, Tensor]
    cv_loss: float
    seconds: float  # of training with shadows up to here, without the time to score them


def run_trial(experiment: Experiment, case: Case, trial: int) -> list[Measurement]:
    """Return the measurements of trial number `trial`, at steps evenly spaced on a log scale.

    Raises IACVError if the tracker warns, which is taken to mean that the run has diverged.
    """
    problem = Problem(experiment, case, trial)
    # After one step IACV is still exact, which a log scale can't show.
    steps = set(np.geomspace(2, case.steps, experiment.checkpoints).round().astype(int).tolist())
    steps.add(min(EARLY_STEP, case.steps))
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("error", IACVWarning)
        try:
            iacv, exact = (_train(problem, method, steps) for method in ("hessian", "exact"))
        except IACVWarning as warning:
            raise IACVError(f"The run has diverged; lower step_size. {warning}") from None
    model, found = problem.model(), []
    rivals = problem.baselines(model)
    for step, truth in exact.items():
        model.load_state_dict({"weight": truth.weights})
        estimates = {
            "baseline": rivals.no_leave_out(),
            "ij": rivals.infinitesimal_jackknife(),
            "ns": rivals.newton_step(),
            "iacv": iacv[step].shadows,
        }
        values = {("iacv", "seconds"): iacv[step].seconds, ("exact", "seconds"): truth.seconds}
        for method, shadows in estimates.items():
            cv_loss = iacv[step].cv_loss if method == "iacv" else rivals.held_out_losses(shadows)
            values[method, "approximation_error"] = approximation_error(shadows, truth.shadows)
            values[method, "relative_cv_error"] = relative_cv_error(cv_loss, truth.cv_loss)
        for (method, measure), value in values.items():
            found.append(Measurement(case.label, trial, step, method, measure, value))
    return found


def _train(problem: Problem, method: str, measured: set[int]) -> dict[int, _Checkpoint]:
    """Train under the tracker's `method`, and return a checkpoint for each `measured` step."""
    model = problem.model()
    optimizer = problem.optimizer(model)
    schedule = None
    if problem.experiment.algorithm == "sgd":
        schedule = epoch_doubling(optimizer, problem.experiment.first_epoch)
    # A small budget splits the exact shadows into chunks that stay in the CPU's cache. That is
    # faster, and the times should compare each method at its best.
    memory = (10 << 20) + 12 * problem.data[0].nbytes if method == "exact" else "2GiB"
    tracker = IACVTracker(
        model,
        optimizer,
        lambda model, batch: logistic_losses(model, batch).sum(),
        DataLoader(TensorDataset(*problem.data), problem.case.samples),
        method=method,
        folds="loo",
        max_memory=memory,
    )
    checkpoints, seconds = {}, 0.0
    for step, (batch, indices) in enumerate(problem.batches(), 1):
        start = time.perf_counter()
        optimizer.zero_grad()
        tracker.step(batch, indices).backward()
        optimizer.step()
        if schedule:
            schedule.step()
        seconds += time.perf_counter() - start
        # There are no shadows, and so no row, until a batch has held a sample.
        if step in measured and (row := tracker.evaluate()):
            weights, shadows = model.weight.detach().clone(), tracker.shadow_parameters()
            checkpoints[step] = _Checkpoint(weights, shadows, row["loo_loss"], seconds)
    tracker.finish()
    return checkpoints
