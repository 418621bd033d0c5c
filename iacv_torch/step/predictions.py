"""torch's losses whose first two arguments are a prediction and a target."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.nn import functional

SYMMETRIC = (
    functional.mse_loss,
    functional.l1_loss,
    functional.huber_loss,
    functional.smooth_l1_loss,
)
# For each loss, what turns its input into probabilities.
LINKS: dict[Any, str | None] = {
    functional.cross_entropy: "softmax",
    functional.nll_loss: "exp",
    functional.kl_div: "softmax",
    functional.binary_cross_entropy_with_logits: "sigmoid",
    functional.binary_cross_entropy: None,
    **dict.fromkeys(SYMMETRIC),
    functional.gaussian_nll_loss: None,
}


def named_tensors(output: Any) -> tuple[Tensor, Tensor] | None:
    """What the step returned as "preds" and "target"."""
    if not isinstance(output, Mapping):
        return None
    prediction, target = output.get("preds"), output.get("target", output.get("targets"))
    named = isinstance(prediction, Tensor) and isinstance(target, Tensor)
    return (prediction, target) if named else None  # type: ignore[return-value]
