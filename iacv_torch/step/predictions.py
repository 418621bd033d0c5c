"""Finds the prediction and the target in a step, for metrics and calibration.

They are the first two arguments of the one loss of torch's that the step uses, or else what the
step returns as "preds" and "target". In a loss written by hand they are the operands of the one
subtraction that takes a tensor of the batch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torch import Tensor
from torch.nn import functional

from iacv_torch.results.pooling import PredictionForm

T = TypeVar("T")

SUBTRACTING = {"sub", "__sub__", "subtract"}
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
    functional.binary_cross_entropy: "identity",
    functional.multilabel_soft_margin_loss: "sigmoid",
    functional.multi_margin_loss: None,
    functional.soft_margin_loss: None,
    **dict.fromkeys(SYMMETRIC),
    functional.gaussian_nll_loss: None,
}


@dataclass(frozen=True)
class Pair(Generic[T]):
    """A prediction and its target: as tensors, or as nodes of a trace."""

    prediction: T
    target: T
    link: str | None = None
    ignored_label: int | None = None


@dataclass
class Predictions:
    """Those of one batch, as the loss took them: (rows, ...), or (rows · tokens, ...)."""

    values: Tensor
    target: Tensor
    form: PredictionForm
    masked: Tensor | None = None  # like `target`, and true where the step masks it


def are_output_and_data(args: tuple[Any, ...]) -> bool:
    """Whether the operands of a subtraction may be a prediction and its target."""
    pair = [arg for arg in args[:2] if isinstance(arg, Tensor)]
    is_pair = len(pair) == 2 and pair[0].shape == pair[1].shape
    return is_pair and pair[0].requires_grad != pair[1].requires_grad


def called_pair(func: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Pair[Tensor]:
    """That of a call of one of the losses in `LINKS`, or else of a subtraction."""
    prediction, target = args[:2]
    is_symmetric = func in SYMMETRIC or func not in LINKS
    if is_symmetric and target.requires_grad and not prediction.requires_grad:
        prediction, target = target, prediction
    return Pair(prediction, target, LINKS.get(func), kwargs.get("ignore_index"))


def named_pair(output: Any) -> Pair[Tensor] | None:
    """What the step returned as "preds" and "target". An adapter may give both as one `Pair`."""
    if not isinstance(output, Mapping):
        return None
    prediction, target = output.get("preds"), output.get("target", output.get("targets"))
    if isinstance(prediction, Pair):
        return prediction
    if isinstance(prediction, Tensor) and isinstance(target, Tensor):
        return Pair(prediction, target)
    return None


def is_named_by_loss_fn(output: Any) -> bool:
    """Whether `loss_fn` has named the pair. Its word is final."""
    return named_pair(output) is not None and output.get("named") is True


def choose_pair(output: Any, called: Sequence[Pair[Tensor]], size: int) -> Pair[Tensor] | None:
    """The best pair whose first axes may run over the `size` rows of the batch.

    `output` is what the step returned, and `called` are the pairs whose losses reach the step's.
    """
    named = named_pair(output)
    # A step's own "preds" are often hard labels, where the loss's input has the scores.
    pairs = list(called) if len(called) == 1 and not is_named_by_loss_fn(output) else []
    if named:
        pairs.append(named)
    for pair in pairs:
        if _may_have_rows(pair.prediction, size) and _may_have_rows(pair.target, size):
            return pair
    return None


def predictions_in(pair: Pair[Tensor], size: int) -> Predictions:
    values, target = (
        t.detach() if t.dim() else t.detach()[None] for t in (pair.prediction, pair.target)
    )
    form = PredictionForm(pair.link, pair.ignored_label, flattened=len(values) != size)
    return Predictions(values, target, form)


def _may_have_rows(tensor: Tensor, size: int) -> bool:
    if not tensor.dim():
        return size == 1  # the step may have squeezed the one row away
    return len(tensor) > 0 and len(tensor) % size == 0
