"""One trial: the tracker's `hessian` and `exact` runs, and the baselines along their path."""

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
    case: str
    trial: int
    step: int
    method: str  # one of ESTIMATORS, or "exact"
    measure: str  # "approximation_error", "relative_cv_error" or "seconds"
    value: float


@dataclass(frozen=True)
class _Checkpoint:
    weights: Tensor
    shadows: dict[str, Tensor]
    cv_loss: float
    seconds: float  # of training with shadows up to here, without the time to score them


def run_trial(experiment: Experiment, case: Case, trial: int) -> list[Measurement]:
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
        found += [Measurement(case.label, trial, step, *key, v) for key, v in values.items()]
    return found


def _train(problem: Problem, method: str, measured: set[int]) -> dict[int, _Checkpoint]:
    model = problem.model()
    optimizer, schedule = problem.optimizer(model), None
    if problem.experiment.algorithm == "sgd":
        schedule = epoch_doubling(optimizer, problem.experiment.first_epoch)
    # Exact shadows run faster in chunks that stay in the cache, and the race should be fair.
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
