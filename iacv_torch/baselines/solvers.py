"""Solves with stacks of dense Hessians, and the proximal step in their metric."""

from collections.abc import Callable

import torch
from torch import Tensor

from iacv_torch.errors import IACVError

MOST_ITERATIONS = 20_000
TOLERANCE = 1e-14  # on a step's length, relative to the size of the weights


def checked_spectrum(
    hessians: Tensor, noise: float, samples: Tensor | None, convex: bool
) -> Tensor:
    """The eigenvalues of a (k, p, p) stack, whose matrices each lack one of `samples`, if given.

    Eigenvalues within `noise` of zero count as zero.
    """
    spectrum = torch.linalg.eigvalsh(hessians)

    def which(faulty: Tensor) -> str:
        return "" if samples is None else f" without sample {int(samples[faulty][0])}"

    if (singular := spectrum.abs().amin(1) <= noise).any():
        raise IACVError(
            f"The Hessian{which(singular)} is singular, so there is no Newton step. Add a ridge "
            "term with penalty=, or remove redundant features and parameters. If it is only "
            "badly conditioned, standardize the features and use float64."
        )
    if convex and (indefinite := spectrum[:, 0] < 0).any():
        raise IACVError(
            f"The Hessian{which(indefinite)} has a negative eigenvalue, so it can't be the metric "
            "of a proximal step. Add a larger ridge term with penalty=."
        )
    return spectrum


def prox_in_metric(
    points: Tensor, metrics: Tensor, largest: float, prox: Callable[[Tensor, float], Tensor]
) -> Tensor:
    """argmin_z ½ (z − x)ᵀ H (z − x) + h(z), for each row x of `points` and H of `metrics`.

    `prox` is the plain proximal map of h, and `largest` bounds the metrics' eigenvalues. This is
    accelerated proximal descent, where a row drops its momentum whenever it points uphill.
    """
    lr = 1 / largest
    current = ahead = points
    streak = torch.zeros_like(points[:, :1])
    for _ in range(MOST_ITERATIONS):
        gradient = ((ahead - points)[:, None] @ metrics)[:, 0]
        new = prox(ahead - lr * gradient, lr)
        if (new - ahead).abs().max() <= TOLERANCE * max(points.abs().max(), new.abs().max()):
            return new
        downhill = ((new - ahead) * (new - current)).sum(1, keepdim=True) >= 0
        streak = (streak + 1) * downhill
        current, ahead = new, new + streak / (streak + 3) * (new - current)
    raise IACVError(
        f"The proximal Newton step has not converged in {MOST_ITERATIONS:,} iterations. Check that "
        "prox belongs to a convex penalty, and standardize the features or add a ridge term."
    )
