"""Numerical routines for stacks of dense Hessians.

A Newton step needs an invertible Hessian, and `checked_spectrum` refuses any other with advice.
With a nonsmooth penalty, the step is followed by a proximal step in the Hessian's metric. That has
no closed form, so `prox_in_metric` solves it by iteration, for many samples at once.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from iacv_torch.errors import IACVError

MOST_ITERATIONS = 20_000
TOLERANCE = 1e-14  # on a step's length, relative to the size of the weights


def checked_spectrum(
    hessians: Tensor, noise: float, samples: Tensor | None, convex: bool
) -> Tensor:
    """Return the ascending eigenvalues (k, p) of `hessians` (k, p, p), if they are usable.

    Raises IACVError if a matrix has an eigenvalue within `noise` of zero, or, with `convex`, a
    negative one. `samples` gives the sample that each matrix leaves out, for the error's message.
    It is None for the full Hessian.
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
    """Return argmin_z ½ (z − x)ᵀ H (z − x) + h(z), for each row x of `points`, shaped (k, p).

    `metrics` holds each row's H as (k, p, p), or one H for all as (1, p, p). `largest` is an upper
    bound on their eigenvalues. `prox(points, lr)` is the Euclidean proximal map of h.

    The solver is accelerated proximal gradient descent. A row's momentum is reset whenever it
    points uphill.
    """
    lr = 1 / largest
    current = ahead = points
    streak = torch.zeros_like(points[:, :1])  # each row's steps since its momentum was reset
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
