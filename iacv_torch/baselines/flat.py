"""A model's loss as a pure function of one flat vector of weights.

The baselines need dense gradients and Hessians, of the whole objective and of each sample's loss.
`torch.func` gives them once the trained parameters are joined into a vector θ of length p. A sample
can be left out by subtraction only if its loss doesn't depend on the rest of the batch, so that is
checked on construction.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from iacv_torch._torch import plain_kernels
from iacv_torch.data.batches import map_tensors
from iacv_torch.errors import IACVError

PerSampleLoss = Callable[[Any, Any], Tensor]
Penalty = Callable[[Any], Tensor]


class FlatObjective:
    """Σᵢ ℓᵢ(θ) + penalty(θ), where θ joins the parameters that require a gradient.

    `weights` is the model's θ at construction, shaped (p,). `samples` holds the indices 0 to n − 1.
    """

    def __init__(
        self, model: nn.Module, loss_fn: PerSampleLoss, batch: Any, penalty: Penalty | None
    ) -> None:
        self._caller, self._loss_fn, self._penalty = _Caller(model), loss_fn, penalty
        self._batch = batch
        trained = {name: p.detach() for name, p in model.named_parameters() if p.requires_grad}
        if not trained:
            raise IACVError("No parameter of the model requires a gradient. Unfreeze some.")
        self.shapes = {name: p.shape for name, p in trained.items()}
        self.weights = torch.cat([p.flatten() for p in trained.values()])
        losses = loss_fn(model, batch)
        if not isinstance(losses, Tensor) or losses.dim() != 1 or len(losses) < 2:
            found = f"shape {tuple(losses.shape)}" if isinstance(losses, Tensor) else type(losses)
            raise IACVError(
                f"loss_fn must return one loss for each of two or more samples, and gave {found}. "
                'Use reduction="none", and sum over every axis but the first.'
            )
        self.samples = torch.arange(len(losses), device=self.weights.device)
        self._check_samples_stand_alone(losses.detach())

    def named(self, flat: Tensor) -> dict[str, Tensor]:
        """Split flat weights of shape (..., p) into {name: (..., *shape)}."""
        parts = flat.split([shape.numel() for shape in self.shapes.values()], -1)
        return {
            name: part.reshape(flat.shape[:-1] + shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def stacked(self, shadows: Mapping[str, Tensor]) -> Tensor:
        """Join {name: (n, *shape)}, with one shadow for each sample, into (n, p)."""
        count = len(self.samples)
        wanted = {name: (count, *shape) for name, shape in self.shapes.items()}
        given = {name: tuple(stack.shape) for name, stack in shadows.items()}
        if given != wanted:
            raise ValueError(f"Expected one shadow per sample, shaped {wanted}, and got {given}.")
        return torch.cat([shadows[name].reshape(count, -1) for name in wanted], 1).to(self.weights)

    def total(self, weights: Tensor) -> Tensor:
        """Return the objective at the flat `weights`, as a scalar."""
        value = self._at(weights, self._loss_fn, self._batch).sum()
        return value if self._penalty is None else value + self._at(weights, self._penalty)

    def sample_loss(self, weights: Tensor, sample: Tensor) -> Tensor:
        """Return one sample's loss at the flat `weights`. `sample` is its index, a 0-D tensor."""
        # The sample goes in twice, since squeeze() would take the axis off a batch of one.
        rows, per_sample = sample.expand(2), self.samples.shape
        pair = map_tensors(
            lambda t: t[rows.to(t.device)] if t.shape[:1] == per_sample else t, self._batch
        )
        return self._at(weights, self._loss_fn, pair)[0]

    def each_sample(
        self, function: Callable[[Tensor, Tensor], Tensor], weights: Tensor, samples: Tensor
    ) -> Tensor:
        """Stack `function(weights, sample)` for each of `samples` along a new first axis.

        `weights` is either (p,), the same for all samples, or (len(samples), p).
        """
        weights = weights.expand(len(samples), -1)
        try:
            return torch.func.vmap(function)(weights, samples)
        except RuntimeError:  # the loss branches on values, or a layer has no batching rule
            return torch.stack([function(*pair) for pair in zip(weights, samples, strict=True)])

    def _at(self, weights: Tensor, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
        """Return `function(model, *arguments)`, with the flat `weights` in place of the model's."""
        named = {f"model.{name}": part for name, part in self.named(weights).items()}
        return torch.func.functional_call(self._caller, named, (function, *arguments))

    def _check_samples_stand_alone(self, losses: Tensor) -> None:
        """Raise IACVError unless `losses`, from the whole batch, equal each sample's loss alone."""
        if not losses.isfinite().all():
            raise IACVError("Some losses are not finite. Check the data and the model's weights.")
        alone = self.each_sample(self.sample_loss, self.weights, self.samples)
        tolerance = torch.finfo(losses.dtype).eps ** 0.5 * losses.abs().max()
        if alone.shape != losses.shape or not (alone - losses).abs().max() <= tolerance:
            raise IACVError(
                "A sample's loss changes with the rest of the batch, so it can't be left out. "
                "Give loss_fn no randomness, batch statistics or division by the batch size."
            )


@contextmanager
def differentiable_twice(model: nn.Module) -> Iterator[None]:
    """Put the model in eval mode, and use only kernels that have second derivatives.

    Autograd is off inside, which doesn't affect `torch.func`. The modes are restored on leaving.
    """
    modes = {module: module.training for module in model.modules()}
    try:
        model.eval()
        with torch.no_grad(), plain_kernels():
            yield
    finally:
        for module, mode in modes.items():
            module.training = mode


class _Caller(nn.Module):
    """Lets `functional_call` run any function of the model, not only its `forward`."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
        return function(self.model, *arguments)
