"""What a step may return, and `loss_fn` dressed as a step.

A *step* is any function from a batch to a loss. The user's `loss_fn` gives per-sample losses
instead, so it is wrapped as one, and the rest of the package needs no second code path for it.
"""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

from torch import Tensor, nn

from iacv_torch.errors import IACVError
from iacv_torch.sandbox.own_train import tell_of_eval_mode
from iacv_torch.settings import LossFunction

Step = Callable[[Any], Any]  # from a batch to a loss, a dict with "loss", or None
StepFor = Callable[[int], Step]  # the step for a batch of this many rows


def loss_of(output: Any) -> Tensor | None:
    loss = output.get("loss") if isinstance(output, Mapping) else output
    if loss is not None and not (isinstance(loss, Tensor) and loss.numel() == 1):
        raise IACVError(
            'IACV expects the step to return one loss, a dict with the key "loss", or None. '
            f"It returned {_describe(loss)}."
        )
    return loss


def under(mode: Any, step: Step) -> Step:
    """The step inside one of torch's modes, which then sees nothing but the step."""

    def within(batch: Any) -> Any:
        with mode:
            return step(batch)

    return within


def parts_of(result: Any, size: int) -> dict[str, Any]:
    """Return what a `loss_fn` gave as a dict, whose "loss" has one value for each of the rows."""
    parts = dict(result) if isinstance(result, Mapping) else {"loss": result}
    losses = parts.get("loss")
    if not isinstance(losses, Tensor) or losses.numel() != size:
        raise IACVError(
            f"loss_fn must return one loss per sample, {size} for this batch, but it "
            f'returned {_describe(losses)}. Use reduction="none", and average any other axes.'
        )
    return parts


def steps_from(loss_fn: LossFunction, module: nn.Module, size: int) -> list[Step]:
    """The two steps that per-sample losses may stand for: their mean, and their sum."""

    def step(batch: Any, divisor: int) -> dict[str, Any]:
        parts = parts_of(loss_fn(module, batch), size)
        loss = parts["loss"].sum() / divisor + parts.get("penalty", 0)
        return parts | {"loss": loss, "losses": parts["loss"], "named": True}

    return [lambda batch: step(batch, max(size, 1)), lambda batch: step(batch, 1)]


def for_any_size(step: Step) -> StepFor:
    return lambda size: step


def scoring_step(step: Step, loss_fn: LossFunction | None, module: nn.Module, size: int) -> Step:
    """What scores `size` rows: the step, or the mean of `loss_fn` without its penalty."""
    if loss_fn is None:
        return _for_scoring(step, module)
    mean = steps_from(loss_fn, module, size)[0]

    def without_penalty(batch: Any) -> Any:
        output = mean(batch)
        return output | {"loss": output["losses"].sum() / size}

    return _for_scoring(without_penalty, module)


is_scoring = ContextVar("is_scoring", default=False)  # for the listener


def _for_scoring(step: Step, module: nn.Module) -> Step:
    def scoring(batch: Any) -> Any:
        before = is_scoring.set(True)
        try:
            tell_of_eval_mode(module)
            return step(batch)
        finally:
            is_scoring.reset(before)

    return scoring


def mismatch(real: float, found: Sequence[float], of_loss_fn: bool) -> str:
    values = " and ".join(f"{value:.8g}" for value in found) or "another route"
    if of_loss_fn:
        return (
            f"loss_fn doesn't match the step: the real loss is {real:.8g}, but the mean and the "
            f"sum of loss_fn's values are {values}. Make one of them equal the step's loss. To "
            'add a penalty, return {"loss": per_sample, "penalty": penalty}.'
        )
    return (
        f"IACV can't reproduce this step: the real loss is {real:.8g}, but running the step again "
        f"gives {values}. It may use randomness that no seed repeats, a clock, a queue or a file. "
        "Draw from a seeded generator, and fetch other data before the step, into an attribute."
    )


def writes_to_weight(name: str) -> IACVError:
    return IACVError(
        f"The step changes the parameter {name} in place (as Embedding's max_norm does), which "
        "the shadows can't follow. Express the constraint as a parametrization, or as the prox of "
        "iacv_torch.optim.ProximalSGD."
    )


def needs_other_ranks() -> IACVError:
    return IACVError(
        "IACV can't follow a step whose loss exchanges tensors between ranks (all_gather, "
        "SyncBatchNorm). Compute each rank's loss from its own batch, or use one device. To reduce "
        "the loss for a log, take a copy: loss.detach().clone()."
    )


def _describe(value: Any) -> str:
    is_tensor = isinstance(value, Tensor)
    return f"a tensor of shape {tuple(value.shape)}" if is_tensor else f"a {type(value).__name__}"
