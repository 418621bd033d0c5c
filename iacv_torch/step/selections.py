"""Finds the targets that the step masks out of its loss, such as padding.

Metrics and calibration must pass over them. In this step, they are where `mask` is zero:

    (cross_entropy(scores, y, reduction="none") * mask).sum() / mask.sum()

The listener hands each call to `Selections`. That notes the losses, and each call that *selects*:
it multiplies or picks by a tensor that the weights have no part in. NaN is then sent back from the
step's loss in place of a gradient. It passes wherever a path is open, even at a slope of zero, and
follows any reshaping. The elements that it doesn't reach are masked.

Only a selection may stop it. A choice by the weights, as that of the hardest examples, would leave
a metric only what the model gets wrong. So an operator that isn't known here counts as wide open.
"""

import math
from contextlib import ExitStack
from functools import partial, reduce
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.nn import functional

from iacv_torch._torch import base_of
from iacv_torch.step.predictions import (
    LINKS,
    SUBTRACTING,
    SYMMETRIC,
    Pair,
    are_output_and_data,
    called_pair,
)
from iacv_torch.step.rerun import backward_nodes, operator_of

MULTIPLYING = {"mul", "mul_", "multiply", "__mul__", "__rmul__", "__imul__"}
_PICKING = {"where", "masked_fill", "masked_fill_", "masked_select", "__getitem__", "__setitem__"}
_PICKING |= {"gather", "index_select"}
# Their `weight` is for each element, where that of the others is for each class.
_WEIGHING = (
    functional.binary_cross_entropy,
    functional.binary_cross_entropy_with_logits,
    *SYMMETRIC,
)
# What these give without a gradient says nothing of the weights: lengths, or a guard against NaN.
_BLIND = {"_pack_padded_sequence", "_pad_packed_sequence", "isfinite", "isnan", "isinf"}
_DRAWING = ("rand", "bernoulli", "multinomial", "uniform")
_LEAVING_TORCH = {"numpy", "tolist", "__array__"}

# Autograd's nodes that pass NaN on to just the elements that they read.
_RESHAPING = {"View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze"}
_FAITHFUL = _RESHAPING | {"AsStrided", "Expand", "Slice", "Select", "Unbind", "Split", "Cat"}
_FAITHFUL |= {"Stack", "T", "Transpose", "Permute", "Clone", "Add", "Sub", "Mul", "Div", "Sum"}
_FAITHFUL |= {"Mean", "LinalgVectorNorm", "Softmax", "LogSoftmax"}
# And those that go element by element, whether or not they would pass it.
_ELEMENTWISE = {"Neg", "Rsub", "Abs", "Pow", "Sqrt", "Exp", "Log", "Log1P", "Sigmoid", "Softplus"}
_ELEMENTWISE |= {"Clamp", "ClampMin", "ClampMax", "Relu", "Maximum", "Minimum", "Where", "ToCopy"}

Gradients = tuple[Tensor | None, ...]


class _Loss(NamedTuple):
    """One of torch's losses, or the subtraction in one that is written by hand."""

    elements: GradientEdge | None  # unless it is reduced; valid even if the step writes to them
    pair: Pair[Tensor]
    weight: Tensor | None


class Selections:
    """Notes the calls of one step that may mask its loss."""

    def __init__(self) -> None:
        self._losses: list[_Loss] = []
        self._selecting: dict[Any, Tensor | None] = {}  # by autograd node, with any factor
        # The tensors that depend on the weights, but have no gradient.
        self._learned: WeakValueDictionary[int, Tensor] = WeakValueDictionary()
        self._has_left_torch = (
            False  # whether outputs went to NumPy or a list, which we can't follow
        )

    def __bool__(self) -> bool:
        return bool(self._selecting) or any(loss.weight is not None for loss in self._losses)

    def note(self, func: Any, name: str, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        """Take note of a call that has just given this result."""
        made = args[0] if name == "__setitem__" else result
        if isinstance(made, Tensor) and made.requires_grad:
            if name in MULTIPLYING or name in _PICKING:
                self._note_selection(name, _operands(name, args, kwargs), made)
            elif len(args) > 1 and (func in LINKS or name in SUBTRACTING):
                self._note_loss(func, args, kwargs, made)
        elif name in _LEAVING_TORCH:
            self._has_left_torch |= args[0].numel() > 1 and self._is_learned(args[0])
        elif isinstance(made, Tensor | tuple) and name not in _BLIND:
            # A draw after the loss can't have hidden inputs, and only thins out real labels.
            is_late_draw = bool(self._losses) and name.startswith(_DRAWING)
            if is_late_draw or any(map(self._is_learned, _operands(name, args, kwargs))):
                for one in made if isinstance(made, tuple) else (made,):
                    if isinstance(one, Tensor):
                        self._learned[id(base_of(one))] = base_of(one)

    def masked(self, loss: Tensor, pair: Pair[Tensor], reduced: list[Tensor]) -> Tensor | None:
        """Shaped like the pair's target, and true where that is masked. None if it is nowhere.

        `reduced` has the predictions of the reduced losses that are a part of the step's.
        """
        target, nodes = pair.target, backward_nodes(loss)

        def is_a_part(one: _Loss) -> bool:
            if one.elements:
                return one.elements.node in nodes
            return any(one.pair.prediction is tensor for tensor in reduced)

        parts = list(filter(is_a_part, self._losses))
        same = [one for one in parts if _are_equal(one.pair.target, target)]
        if not same and len(parts) == 1 and parts[0].pair.target.shape == target.shape:
            same = parts  # the step has named its targets in other units
        if same:
            each = (self._left_out(loss, one).reshape(target.shape) for one in same)
            masked = reduce(torch.logical_and, each)
        elif pair.prediction.grad_fn in nodes:  # a loss written by hand, whose pair is named
            masked = _like(target, ~self._reached(loss, get_gradient_edge(pair.prediction)))
            if target.is_floating_point() and masked[target == 0].all():
                return None  # one-hot labels, which pick each row's class
        else:
            return None
        if masked.all() and loss.nan_to_num(0) != 0:
            return None  # a gradient hook of the user's has wiped out the NaN
        return masked.cpu() if masked.any() else None

    def _is_learned(self, tensor: Tensor) -> bool:
        return tensor.requires_grad or id(base_of(tensor)) in self._learned

    def _is_fixed(self, tensor: Tensor) -> bool:
        """Whether the tensor is sure to be the same under any weights."""
        return not self._has_left_torch and not self._is_learned(tensor)

    def _note_selection(self, name: str, operands: list[Tensor], result: Tensor) -> None:
        fixed = list(filter(self._is_fixed, operands))
        if not fixed or len(fixed) != len(operands) - 1:
            return
        if result is operands[0]:  # a write to a view has its node on the tensor that is viewed
            self._selecting[base_of(result).grad_fn] = None
        self._selecting[result.grad_fn] = fixed[0] if name in MULTIPLYING else None

    def _note_loss(self, func: Any, args: Any, kwargs: dict[str, Any], result: Tensor) -> None:
        if func not in LINKS and not are_output_and_data(args):
            return
        weight = kwargs.get("weight") if func in _WEIGHING else None
        weight = weight if weight is not None and self._is_fixed(weight) else None
        elements = get_gradient_edge(base_of(result)) if result.numel() > 1 else None
        self._losses.append(_Loss(elements, called_pair(func, args, kwargs), weight))

    def _left_out(self, loss: Tensor, part: _Loss) -> Tensor:
        """Shaped like the target of this part of the loss, and true where it counts for nothing."""
        prediction, target = part.pair.prediction, part.pair.target
        masked = torch.zeros_like(target, dtype=torch.bool)
        if part.elements:
            masked = _like(target, ~self._reached(loss, part.elements))
        if prediction.shape != target.shape:
            return masked
        if part.weight is not None:
            masked = masked | (part.weight == 0)
        if (node := _made_by(prediction)) in self._selecting:  # as in `mse(scores * m, y * m)`
            source = GradientEdge(*next(one for one in node.next_functions if one[0]))
            is_cut_off = ~self._reached(prediction, source)
            if is_cut_off.numel() == target.numel():
                masked = masked | (is_cut_off.reshape(target.shape) & (prediction == target))
        return masked

    def _reached(self, loss: Tensor, start: GradientEdge) -> Tensor:
        """Which elements at `start` have an open path to the loss."""
        nodes = backward_nodes(loss, stop={start.node})
        factors = [self._selecting[node] for node in nodes & self._selecting.keys()]
        if all(factor is not None and factor.all() for factor in factors):
            return loss.new_ones((), dtype=torch.bool)
        with ExitStack() as hooks, torch.autograd.set_detect_anomaly(False):
            for node in nodes:
                kind = operator_of(node)
                if (factor := self._selecting.get(node)) is not None:
                    hooks.callback(node.register_prehook(partial(_blocked, factor)).remove)
                elif node not in self._selecting and kind not in _FAITHFUL:
                    opened = partial(_opened, kind in _ELEMENTWISE)
                    hooks.callback(node.register_hook(opened).remove)
            nan = torch.full_like(loss, math.nan)
            return torch.autograd.grad(loss, [start], nan, retain_graph=True)[0].isnan()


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


def _made_by(tensor: Tensor) -> Any:
    """The autograd node that has computed this tensor, apart from any reshaping."""
    node: Any = tensor.grad_fn
    while node and operator_of(node) in _RESHAPING:
        node = node.next_functions[0][0]
    return node


def _are_equal(first: Tensor, second: Tensor) -> bool:
    if first.numel() != second.numel():
        return False
    return first is second or bool((first.flatten().to(second.device) == second.flatten()).all())


def _like(target: Tensor, masked: Tensor) -> Tensor:
    """Give a mask the target's shape. Either of them may have an axis of classes."""
    if masked.dim() > 1 and masked.numel() > target.numel():
        masked = masked.all(1)
    if masked.numel() == target.numel():
        return masked.reshape(target.shape).to(target.device)
    if masked.dim() and masked.shape == target.shape[:1] + target.shape[2:]:
        return masked[:, None].expand_as(target).to(target.device)
    return torch.zeros_like(target, dtype=torch.bool)


def _blocked(factor: Tensor, gradients: Gradients) -> Gradients:
    """A product's gradient, with zeros where its factor has them. Zero times NaN would be NaN."""
    (gradient,) = gradients
    return (None if gradient is None else gradient.masked_fill(factor.to(gradient.device) == 0, 0),)


def _opened(is_elementwise: bool, of_inputs: Gradients, of_outputs: Gradients) -> Gradients:
    """The gradients of a node's inputs, if it stopped no NaN."""

    def of(one: Tensor) -> Tensor:
        if is_elementwise and of_outputs[0] is not None:
            return of_outputs[0].sum_to_size(one.shape).to(one)
        return torch.full_like(one, math.nan)

    return tuple(None if one is None else of(one) for one in of_inputs)
