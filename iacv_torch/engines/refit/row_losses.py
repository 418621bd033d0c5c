"""Looks for each sample's part of a loss, and for the predictions, while a step runs.

What it finds is only a candidate, until `loss_shape` has tried it on other batches.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from iacv_torch.results.pooling import PredictionForm
from iacv_torch.step.predictions import LINKS, SYMMETRIC, named_tensors
from iacv_torch.tolerances import coarsest

_REDUCTIONS = {
    getattr(holder, name)
    for holder in (torch, Tensor)
    for name in ("sum", "mean", "nansum", "nanmean")
}
_PRODUCTS = {torch.dot, torch.matmul, Tensor.dot, Tensor.matmul, Tensor.__matmul__}
_OF_LABELS = (functional.cross_entropy, functional.nll_loss)


@dataclass
class Predictions:
    values: Tensor
    target: Tensor
    form: PredictionForm


@dataclass
class RowLosses:
    """On the host, in float64. What `parts` leave of `loss` belongs to no row."""

    loss: float
    parts: Tensor  # (terms, rows)
    masses: list[Tensor]  # (rows,) each: what a mean may have divided by, such as class weights
    predictions: Predictions | None
    bits: int  # of the coarsest type in the step


@dataclass
class _Reduction:
    result: Tensor
    elements: Tensor
    call: tuple[Any, tuple[Any, ...], dict[str, Any]] | None = None  # of one of torch's losses


class RowListener(TorchFunctionMode):
    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size
        self._dtypes: set[torch.dtype] = set()
        self._reductions: list[_Reduction] = []
        self._loops: list[tuple[Tensor, ...]] = []
        self._factors: list[Tensor] = []  # of dot products, which may be sample weights

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if isinstance(result, Tensor):
            self._dtypes.add(result.dtype)
        if func in _REDUCTIONS:
            if args and result.dim() == 0 and self._has_rows(args[0]):
                self._reductions.append(_Reduction(result, args[0].detach().clone()))
        elif func in _PRODUCTS and len(args) == 2:
            if result.dim() == 0 and self._has_rows(args[0]):
                self._reductions.append(_Reduction(result, args[0].detach() * args[1].detach()))
                self._factors += [factor.clone() for factor in args if not factor.requires_grad]
        elif func is Tensor.unbind:  # a Python loop over the rows
            if args[0].dim() == 1 and args[0].requires_grad and self._has_rows(args[0]):
                self._loops.append(result)
        elif "reduction" in kwargs and isinstance(result, Tensor) and len(args) >= 2:
            with torch.no_grad():
                elements = func(*args, **kwargs | {"reduction": "none"})
                if func is functional.ctc_loss and kwargs["reduction"] == "mean":
                    elements = elements / torch.as_tensor(args[3]).to(elements).clamp(min=1)
            self._reductions.append(_Reduction(result, elements, (func, args, kwargs)))
        return result

    def found(self, output: Any, loss: Tensor) -> RowLosses:
        live = [found for found in self._reductions if found.result.requires_grad]
        sources = [*(r.result for r in live), *(one for loop in self._loops for one in loop)]
        slopes: Any = iter([None] * len(sources))
        if sources and loss.requires_grad:
            slopes = iter(torch.autograd.grad(loss, sources, allow_unused=True))
        used = [(r, slope) for r in live if (slope := next(slopes)) is not None]
        parts, masses = [], []
        for loop in self._loops:
            factors = [next(slopes) for _ in loop]
            if all(factor is not None for factor in factors):
                parts.append(self._row_sums(torch.stack(factors) * torch.stack(loop).detach()))
        for reduction, slope in used:
            if reduction.result.dim() == 0 and self._has_rows(reduction.elements):
                sums = self._row_sums(reduction.elements)
                share = float(slope) * reduction.result.item() / (float(sums.sum()) or 1.0)
                parts.append(sums * share)
            if (mass := _label_weights(reduction)) is not None and self._has_rows(mass):
                masses.append(self._row_sums(mass))
        masses += [
            self._row_sums(found.elements)
            for found in self._reductions
            if not found.result.requires_grad and not found.call
        ]
        masses += map(self._row_sums, self._factors)
        stacked = torch.stack(parts) if parts else torch.zeros(0, self._size, dtype=torch.float64)
        calls = [r.call for r, _ in used if r.call and r.call[0] in LINKS]
        predictions = self._predictions(output, calls)
        return RowLosses(loss.item(), stacked, masses, predictions, coarsest(self._dtypes))

    def _predictions(self, output: Any, calls: list[Any]) -> Predictions | None:
        pair, link, ignored = named_tensors(output), None, None
        from_loss_fn = isinstance(output, Mapping) and output.get("named") is True
        # A step's own "preds" are often hard labels, where the loss's input has the scores.
        if len(calls) == 1 and not (pair and from_loss_fn):
            func, (first, second, *_), kwargs = calls[0]
            swapped = func in SYMMETRIC and second.requires_grad and not first.requires_grad
            called = (second, first) if swapped else (first, second)
            if not pair or all(len(t.shape) and len(t) % self._size == 0 for t in called):
                pair, link, ignored = called, LINKS[func], kwargs.get("ignore_index")
        if pair is None:
            return None
        values, target = (t.detach() for t in pair)
        if self._size == 1:  # the step may have squeezed the rows away
            values, target = torch.atleast_1d(values, target)
        if not (self._has_rows(values) and self._has_rows(target)):
            return None
        return Predictions(values, target, PredictionForm(link, ignored, len(values) != self._size))

    def _has_rows(self, tensor: Tensor) -> bool:
        return bool(tensor.dim() and len(tensor) and len(tensor) % self._size == 0)

    def _row_sums(self, tensor: Tensor) -> Tensor:
        return tensor.cpu().double().reshape(self._size, -1).nansum(1)


def _label_weights(reduction: _Reduction) -> Tensor | None:
    if not reduction.call or reduction.call[0] not in _OF_LABELS:
        return None
    _, (_, labels, *_), kwargs = reduction.call
    if labels.is_floating_point():
        return None
    counts, weights = labels != kwargs.get("ignore_index", -100), kwargs.get("weight")
    return counts if weights is None else weights.detach()[labels.long() * counts] * counts
