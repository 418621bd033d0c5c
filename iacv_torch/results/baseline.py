"""Scores a baseline's out-of-fold predictions as a run has scored its own.

A metric takes any predictions. The loss is a part of the user's step, which takes none. So it is
recognized from the run's own results. Say that those are

    prediction   0.5   2.0   1.0
    target       1.0   1.0   3.0
    loss         0.125 0.5   2.0

Half the squared error gives these losses, and is then applied to the baseline. Each of `_FORMULAS`
gives one or two parts of a loss, whose factors are fitted. If none fits every sample, it refuses.
"""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from iacv_torch.errors import IACVError
from iacv_torch.results.held_out import HeldOut, predictions_of
from iacv_torch.results.record import Held
from iacv_torch.results.repeats import shares_in, summed
from iacv_torch.results.resampling import Measure
from iacv_torch.settings import Settings
from iacv_torch.tolerances import SAME_FORMULA, SAME_VALUE, TINY

Formula = Callable[[HeldOut], list[Tensor]]  # each part is (rows, ...), and NaN where it is ignored


def measure_of(given: Any, name: str, held: Held, settings: Settings) -> Measure:
    """Return the loss or the metric `name` of these predictions, on the samples of `held`."""
    samples = held | {"predictions": _in_the_runs_form(given, held)}
    if name != "loss":
        return Measure(name, None, samples, settings)
    is_scored, repeats = ~held["losses"].isnan(), held["repeats"]
    losses = torch.full(is_scored.shape, math.nan, dtype=torch.float64)
    losses[is_scored] = _loss_of(held)(HeldOut(samples))
    weighted = (shares := shares_in(held)) * losses
    means = repeats * weighted.view(repeats, -1).nansum(1, keepdim=True)
    influence = summed(shares * (losses.view(repeats, -1) - means).flatten(), repeats)
    row = {"loo_loss": float(means.mean())}
    return Measure(name, row, samples | {"influence": influence}, settings)


def _in_the_runs_form(given: Any, held: Held) -> Tensor:
    """The predictions with a row for each sample in each repeat, and NaN wherever the run has."""
    ours = predictions_of(held)
    shape = torch.Size([len(ours) // held["repeats"], *ours.shape[1:]])
    try:
        values = given.detach() if isinstance(given, Tensor) else np.array(given, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "compare takes a callback, a tracker, or an array of out-of-fold predictions, and not "
            f"a {type(given).__name__}."
        ) from error
    theirs = torch.as_tensor(values).to(ours)
    if theirs.squeeze().shape == ours[: shape[0]].squeeze().shape:
        theirs = theirs.reshape(shape).expand(held["repeats"], *shape)
    elif theirs.squeeze().shape != ours.view(-1, *shape).squeeze().shape:
        raise IACVError(
            f"The baseline's predictions have shape {tuple(theirs.shape)}, and loo_predictions has "
            f"{tuple(shape)}. Give them in that form: for a classifier, logits or the logarithms "
            "of its probabilities."
        )
    theirs = theirs.reshape(ours.shape).masked_fill(ours.isnan(), math.nan)
    if (theirs.isnan() & ~ours.isnan()).any():
        raise IACVError("The baseline has NaN for samples that the run has scored. Predict those.")
    if _look_like_probabilities(theirs, HeldOut(held)):
        raise IACVError(
            "The baseline's predictions are probabilities or labels, and the loss takes logits. "
            'Under scikit-learn, pass method="decision_function" or "predict_log_proba".'
        )
    return theirs


def _look_like_probabilities(theirs: Tensor, ours: HeldOut) -> bool:
    def are_within_0_and_1(values: Tensor) -> bool:
        return not ((values < 0) | (values > 1)).any()

    takes_logits = ours.link is not None and not ours.takes_probabilities
    return takes_logits and are_within_0_and_1(theirs) and not are_within_0_and_1(ours.scores)


def _loss_of(held: Held) -> Callable[[HeldOut], Tensor]:
    """Return the function that gives the run's own per-sample losses from its predictions."""
    ours, losses = HeldOut(held), held["losses"][~held["losses"].isnan()].double()
    fits = []
    for formula in _FORMULAS[ours.link]:
        if (parts := _by_row(formula, ours)).isfinite().all():
            factors = torch.linalg.lstsq(parts, losses[:, None], driver="gelsd").solution[:, 0]
            gap = float(torch.dist(parts @ factors, losses) / (losses.norm() + TINY))
            fits.append((max(gap, SAME_VALUE), formula, factors))  # of equal ones, the first wins
    if fits and (best := min(fits, key=itemgetter(0)))[0] <= SAME_FORMULA:
        _, formula, factors = best
        return lambda theirs: _by_row(formula, theirs) @ factors
    raise IACVError(
        "IACV can't apply this step's loss to other predictions. It knows the cross-entropies, and "
        "the squared, absolute and Huber errors. Compare by a metric, which may be your loss as a "
        'plain function: train with metrics={"own": function}, and pass metric="own".'
    )


def _by_row(formula: Formula, held_out: HeldOut) -> Tensor:
    """(rows, parts): each part's mean over a sample's elements."""
    return torch.stack([part.reshape(len(part), -1).nanmean(1) for part in formula(held_out)], 1)


def _cross_entropy(held_out: HeldOut) -> list[Tensor]:
    return _smoothed_cross_entropy(held_out)[:1]


def _smoothed_cross_entropy(held_out: HeldOut) -> list[Tensor]:
    logits, target = held_out.classes()
    surprises = -logits.log_softmax(1)
    parts = (target * surprises.where(target > 0, 0)).sum(1), surprises.mean(1)
    is_labelled = held_out.is_labelled()
    blank = torch.full(is_labelled.shape, math.nan, dtype=torch.float64)
    return [blank.masked_scatter(is_labelled, part) for part in parts]


def _binary(held_out: HeldOut) -> list[Tensor]:
    """Those of the positives and of the negatives, which `pos_weight` weighs apart."""
    logits, target = held_out.binary()
    return [target * F.softplus(-logits), (1 - target) * F.softplus(logits)]


def _huber(held_out: HeldOut) -> list[Tensor]:
    errors = held_out.residuals()
    return [torch.where(errors < 1, errors.square() / 2, errors - 0.5)]


_FORMULAS: dict[str | None, list[Formula]] = {  # by the link
    "softmax": [_cross_entropy, _smoothed_cross_entropy],
    "exp": [_cross_entropy],
    "sigmoid": [_binary],
    None: [lambda one: [one.residuals().square()], lambda one: [one.residuals()], _huber],
}
