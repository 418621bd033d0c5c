"""Estimates leave-one-out weights from the model's present weights alone.

Near a minimum, dropping one sample moves the solution only a little, so one Newton step on the
remaining samples nearly reaches the new solution. The infinitesimal jackknife is the same step with
one Hessian for all samples. Neither follows the path of training, so both are far off before
convergence. That is the gap that IACV closes.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.func import grad, jacrev

from iacv_torch.baselines.flat import FlatObjective, Penalty, PerSampleLoss, differentiable_twice
from iacv_torch.baselines.solvers import checked_spectrum, prox_in_metric
from iacv_torch.errors import IACVError

MOST_PARAMETERS = 4096  # one Hessian then takes 128 MiB
_CHUNK = 1 << 21  # samples are taken in chunks whose Hessians have about this many entries in all


class Baselines:
    """Estimates of the leave-one-out weights, for the objective Σᵢ ℓᵢ(θ) + penalty(θ) + h(θ).

    Each method reads the model's weights as they are when it is called, in eval mode, and changes
    nothing. Estimates are shaped as `shadow_parameters()` is: {name: (n, *shape)}. Below, g and H
    are the gradient and Hessian of all but h, and ₋ᵢ drops sample i.

    Args:
        model: A small model. θ is its parameters that require a gradient.
        loss_fn: `(model, batch) -> per-sample losses`, shaped (n,).
        batch: The whole training set: tensors with one row per sample, in tuples, lists or dicts.
        penalty: `model -> scalar`, twice differentiable. It is added to the *sum* of the losses.
        l1, prox: The nonsmooth h, given as for `ProximalSGD`.

    One Newton step solves least squares, so here it finds the mean of the other two numbers:

    >>> model = nn.Linear(1, 1, bias=False).double()
    >>> batch = torch.ones(3, 1).double(), torch.tensor([0.0, 2.0, 4.0]).double()
    >>> rivals = Baselines(model, lambda m, b: (m(b[0])[:, 0] - b[1]) ** 2, batch)
    >>> rivals.newton_step()["weight"].flatten().round(decimals=9).tolist()
    [3.0, 2.0, 1.0]
    """

    def __init__(
        self,
        model: nn.Module,
        loss_fn: PerSampleLoss,
        batch: Any,
        *,
        penalty: Penalty | None = None,
        l1: float = 0.0,
        prox: Callable[[Tensor, float], Tensor] | None = None,
    ) -> None:
        if not 0 <= l1 < math.inf:
            raise ValueError(f"l1 must be zero or more, not {l1!r}.")
        for name, function in {"loss_fn": loss_fn, "penalty": penalty, "prox": prox}.items():
            omitted = function is None and name != "loss_fn"
            if not omitted and not callable(function):
                raise TypeError(f"{name} must be a function, not {function!r:.60}.")
        self._model, self._loss_fn, self._batch = model, loss_fn, batch
        self._penalty, self._l1, self._prox = penalty, l1, prox

    def newton_step(self) -> dict[str, Tensor]:
        """Return the one-step Newton estimate for each sample i.

        It is θ − H₋ᵢ⁻¹ g₋ᵢ, followed by the proximal step of h in the metric H₋ᵢ.
        """
        return self._estimate(full_step=False, full_metric=False)

    def infinitesimal_jackknife(
        self, metric: Literal["leave_one_out", "full"] = "leave_one_out"
    ) -> dict[str, Tensor]:
        """Return the infinitesimal jackknife's estimate for each sample i.

        It is θ − H⁻¹ g₋ᵢ, followed by the proximal step of h. The metric of that step is H₋ᵢ by
        default, as in the paper. With `metric="full"` it is H, as in the authors' code.
        """
        if metric not in ("leave_one_out", "full"):
            raise ValueError(f'metric must be "leave_one_out" or "full", not {metric!r}.')
        return self._estimate(full_step=True, full_metric=metric == "full" or not self._nonsmooth)

    def no_leave_out(self) -> dict[str, Tensor]:
        """Return θ itself for every sample: the estimate that any other has to beat."""
        with self._objective() as objective:
            return objective.named(objective.weights.repeat(len(objective.samples), 1))

    def held_out_losses(self, shadows: Mapping[str, Tensor]) -> Tensor:
        """Return each sample i's loss under the i-th weights of `shadows`, shaped (n,).

        The mean of these is the cross-validation (CV) loss.
        """
        with self._objective() as objective:
            weights = objective.stacked(shadows)
            return objective.each_sample(objective.sample_loss, weights, objective.samples)

    @property
    def _nonsmooth(self) -> bool:
        return bool(self._l1) or self._prox is not None

    @contextmanager
    def _objective(self) -> Iterator[FlatObjective]:
        with differentiable_twice(self._model):
            yield FlatObjective(self._model, self._loss_fn, self._batch, self._penalty)

    def _estimate(self, full_step: bool, full_metric: bool) -> dict[str, Tensor]:
        """Return each sample's estimate as {name: (n, *shape)}: a Newton and a proximal step.

        The Newton step uses the full Hessian H if `full_step`, and otherwise H₋ᵢ. `full_metric`
        makes the same choice for the proximal step, and may be true only if `full_step` is.
        """
        size = sum(p.numel() for p in self._model.parameters() if p.requires_grad)
        if size > MOST_PARAMETERS:
            raise IACVError(
                f"The baselines form dense Hessians, for at most {MOST_PARAMETERS:,} parameters, "
                f"and this model trains {size:,}. Freeze the backbone and train the head."
            )
        with self._objective() as objective:
            theta, sample_gradient = objective.weights, grad(objective.sample_loss)
            gradient = grad(objective.total)(theta).double()
            full = jacrev(grad(objective.total), chunk_size=64)(theta).double()[None]
            if not (gradient.isfinite().all() and full.isfinite().all()):
                raise IACVError("The objective's derivatives are not finite at these weights.")
            # H₋ᵢ is a difference, so its rounding error has the scale of the whole Hessian.
            noise = 8 * torch.finfo(theta.dtype).eps * full.norm().item()
            if full_step:
                spectrum = checked_spectrum(full, noise, None, self._nonsmooth and full_metric)
            metrics, chunks = full, []
            for samples in objective.samples.split(max(1, _CHUNK // size**2)):
                gradients_without = gradient - objective.each_sample(
                    sample_gradient, theta, samples
                )
                if not full_metric:
                    metrics = full - objective.each_sample(jacrev(sample_gradient), theta, samples)
                    spectrum = checked_spectrum(metrics, noise, samples, self._nonsmooth)
                if full_step:
                    points = theta - torch.linalg.solve(full[0], gradients_without.T).T
                else:
                    points = (
                        theta - torch.linalg.solve(metrics, gradients_without[..., None])[..., 0]
                    )
                if self._nonsmooth:
                    prox = self._stacked_prox(objective)
                    points = prox_in_metric(points, metrics, spectrum.max().item(), prox)
                chunks.append(points)
            return objective.named(torch.cat(chunks).to(theta.dtype))

    def _stacked_prox(self, objective: FlatObjective) -> Callable[[Tensor, float], Tensor]:
        """Return the proximal map of h as a function of (k, p) flat weights and a step size."""

        def stacked(points: Tensor, lr: float) -> Tensor:
            points = torch.nn.functional.softshrink(points, lr * self._l1)
            if (prox := self._prox) is None:
                return points

            def one(weights: Tensor, _: Tensor) -> Tensor:
                parts = objective.named(weights).values()
                return torch.cat([prox(part.clone(), lr).flatten() for part in parts])

            return objective.each_sample(one, points, torch.arange(len(points)))

        return stacked
