"""Finds the elements of a prediction that the step masks out of its loss, such as padding.

Metrics and calibration must pass over them. In this step, they are where `mask` is zero:

    (cross_entropy(scores, y, reduction="none") * mask).sum() / mask.sum()

The listener hands each call to `Selections`, which notes those that may apply a mask. Autograd then
shows what they leave out, however the elements were reshaped or reduced on the way. NaN is sent
back in place of a gradient, and passes wherever a path is open, even at a slope of zero.

A mask that depends on the weights, as that of the hardest examples does, hides nothing here. It
would leave a metric only the elements that the model gets wrong.
"""

import math
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.nn import functional

from iacv_torch.step.predictions import SYMMETRIC, Pair
from iacv_torch.step.rerun import backward_nodes

MULTIPLYING = {"mul", "mul_", "__mul__", "__rmul__", "__imul__"}
_PICKING = {"where", "masked_fill", "masked_fill_", "masked_select", "__getitem__", "__setitem__"}
# Their `weight` is for each element, where that of the others is for each class.
_WEIGHING = (
    functional.binary_cross_entropy,
    functional.binary_cross_entropy_with_logits,
    *SYMMETRIC,
)


class _Point(NamedTuple):
    """A tensor's place in the graph, which stays valid if the tensor is written to."""

    edge: GradientEdge
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device

    @staticmethod
    def at(tensor: Tensor) -> "_Point":
        return _Point(get_gradient_edge(tensor), tensor.shape, tensor.dtype, tensor.device)


class _Selection(NamedTuple):
    source: _Point  # where all elements are still there
    result: _Point
    factor: Tensor | None  # what it multiplies by, if it does


class Selections:
    """Runs the calls of one step, and notes those that may apply a mask."""

    def __init__(self) -> None:
        self._noted: list[_Selection] = []
        self._weighed: list[tuple[Tensor, Tensor]] = []  # a loss's input, and its `weight`
        # The tensors that the weights have reached, but that have no gradient.
        self._learned: WeakValueDictionary[int, Tensor] = WeakValueDictionary()

    def __bool__(self) -> bool:
        return bool(self._noted or self._weighed)

    def call(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """Return the result of this call."""
        operands = _operands(name, args, kwargs)
        live = [one for one in operands if one.requires_grad]
        is_learned = any(id(one) in self._learned for one in operands)
        selects = name in MULTIPLYING or name in _PICKING
        selects &= len(live) == 1 < len(operands) and not is_learned
        source = _Point.at(live[0]) if selects and live[0].grad_fn else None
        result = func(*args, **kwargs)
        made = args[0] if name == "__setitem__" else result
        if source and made.requires_grad:
            point, factor = _Point.at(made), None
            if name in MULTIPLYING:
                source, factor = point, operands[operands[0] is live[0]]
            self._noted.append(_Selection(source, point, factor))
        elif live or is_learned:
            for one in made if isinstance(made, tuple) else (made,):
                if isinstance(one, Tensor) and not one.requires_grad:
                    self._learned[id(one)] = one
        if func in _WEIGHING and (weight := kwargs.get("weight")) is not None and not is_learned:
            self._weighed.append((args[0], weight))
        return result

    def masked(self, loss: Tensor, pair: Pair[Tensor]) -> Tensor | None:
        """Shaped like the pair's target, and true where that is masked. None if it is nowhere."""
        prediction, target = pair.prediction, pair.target
        if not (prediction.requires_grad and loss.requires_grad and target.numel()):
            return None
        masked = self._cut_off(loss, prediction)
        for given, weight in self._weighed:
            if given is prediction:
                masked = masked | (weight == 0)
        for one in self._noted:  # as in `mse_loss(scores * mask, y * mask)`
            is_product = one.result.edge.node is prediction.grad_fn and one.factor is not None
            if is_product and target.shape == prediction.shape:
                masked = masked | ((one.factor == 0) & (target == 0))
        if masked.numel() > target.numel() and masked.dim() > 1:
            masked = masked.all(1)  # the classes
        if masked.numel() != target.numel():
            return None
        masked = masked.reshape(target.shape)
        if pair.link:  # a negative label is the user's own mark, which their metrics may go by
            masked = masked & (target >= 0)
        return masked.cpu() if masked.any() else None

    def _cut_off(self, loss: Tensor, prediction: Tensor) -> Tensor:
        """Which elements of the prediction reach a selection, and get no further."""
        after = backward_nodes(loss, stop={prediction.grad_fn})
        noted = [one for one in self._noted if one.result.edge.node in after]
        if not noted:
            return torch.zeros_like(prediction, dtype=torch.bool)
        # What passes the last selection on its path counts, whatever the weights pick after that.
        nodes = {one.result.edge.node for one in noted}
        beyond = backward_nodes(loss, stop=nodes)
        last = {loss.grad_fn, *(source for node in beyond for source, _ in node.next_functions)}
        ends = [_Point.at(loss), *(one.result for one in noted if one.result.edge.node in last)]
        with ExitStack() as hooks:
            for one in noted:
                if one.factor is not None:
                    hook = one.result.edge.node.register_prehook(partial(_blocked, one.factor))
                    hooks.callback(hook.remove)
            counted = _reached(ends, prediction)
        return _reached([one.source for one in noted], prediction) & ~counted


def _operands(name: str, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    """The tensors whose values a call reads. Of others it takes only a shape or a type."""
    if name.endswith("_like"):
        return []
    if name == "to" or name.endswith("_as"):
        args = args[:1]
    elif name.startswith("new_"):
        args = args[1:]
    given = (*args, *kwargs.values())
    flat = [one for arg in given for one in (arg if type(arg) in (list, tuple) else (arg,))]
    return [one for one in flat if isinstance(one, Tensor)]


def _blocked(factor: Tensor, gradients: tuple[Tensor | None, ...]) -> tuple[Tensor | None, ...]:
    """A product's gradient, with zeros where its factor has them. Zero times NaN would be NaN."""
    (gradient,) = gradients
    return (None if gradient is None else gradient.masked_fill(factor == 0, 0),)


def _reached(points: list[_Point], prediction: Tensor) -> Tensor:
    """Which elements of the prediction have an open path to any of these points."""
    edges: Any = [point.edge for point in points]
    nans = [torch.full(at.shape, math.nan, dtype=at.dtype, device=at.device) for at in points]
    with torch.autograd.set_detect_anomaly(False):
        (found,) = torch.autograd.grad(
            edges, prediction, nans, retain_graph=True, materialize_grads=True
        )
    return found.isnan()
