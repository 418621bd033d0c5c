"""What a step may return, and `loss_fn` dressed as a step."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from iacv_torch.errors import IACVError
from iacv_torch.settings import LossFunction

Step = Callable[[Any], Any]  # from a batch to a loss, a dict with "loss", or None


def loss_of(output: Any) -> Tensor | None:
    loss = output.get("loss") if isinstance(output, Mapping) else output
    if loss is not None and not (isinstance(loss, Tensor) and loss.numel() == 1):
        raise IACVError(
            'IACV expects the step to return one loss, a dict with the key "loss", or None. '
            f"It returned {_describe(loss)}."
        )
    return loss


def steps_from(loss_fn: LossFunction, module: nn.Module, size: int) -> list[Step]:
    """The two steps that per-sample losses may stand for: their mean, and their sum."""

    def step(batch: Any, divisor: int) -> dict[str, Any]:
        result = loss_fn(module, batch)
        parts = dict(result) if isinstance(result, Mapping) else {"loss": result}
        losses = parts.get("loss")
        if not isinstance(losses, Tensor) or losses.numel() != size:
            raise IACVError(
                f"loss_fn must return one loss per sample, {size} for this batch, but it "
                f'returned {_describe(losses)}. Use reduction="none", and average any other axes.'
            )
        return parts | {"loss": losses.sum() / divisor + parts.get("penalty", 0), "named": True}

    return [lambda batch: step(batch, max(size, 1)), lambda batch: step(batch, 1)]


def _describe(value: Any) -> str:
    is_tensor = isinstance(value, Tensor)
    return f"a tensor of shape {tuple(value.shape)}" if is_tensor else f"a {type(value).__name__}"
