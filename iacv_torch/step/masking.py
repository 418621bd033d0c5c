"""Runs a step on its whole batch, with each row's share of each term multiplied by a mask.

The traced engine records such a run, and then gives each shadow its own mask. For a step that
returns `cross_entropy(scores, y) + penalty`, the listener puts this in place of the first call:

    (cross_entropy(scores, y, reduction="none") * keep).sum() / len(y)

`keep` is all ones here, so the loss is the step's own. A term whose elements don't lie in the order
of the rows stays as it is, and the trace then finds it unmasked.
"""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from iacv_torch.settings import LossFunction
from iacv_torch.step import reductions
from iacv_torch.step.listener import RETURNED, Call, LossListener
from iacv_torch.step.loss_form import AtSize, LossForm, Term
from iacv_torch.step.outputs import Step, parts_of, steps_from


@dataclass
class Mask:
    """What one masked run has made."""

    keep: Tensor  # (rows,), or (terms, rows)
    terms: list[Tensor] = field(default_factory=list)  # each already multiplied by `keep`
    divisors: list[Tensor] = field(default_factory=list)  # totals over all rows of the batch


class MaskedOutput(dict[str, Any]):
    """A step's output, with its `mask`, and what was `heard` of it if it was listened to."""

    def __init__(self, loss: Tensor | None, mask: Mask, heard: LossListener | None) -> None:
        super().__init__(loss=loss)
        self.mask, self.heard = mask, heard


def masked(step: Step, form: LossForm, size: int, like: Tensor, scores_at: int = 0) -> Step:
    """Return the step for `size` rows. It gives a `MaskedOutput`, whose mask is of a type `like`.

    For scoring, `scores_at` is the loader's batch size, and each term has its own line of the mask.
    """

    def run(batch: Any) -> MaskedOutput:
        mask = Mask(like.new_ones((len(form.terms), size) if scores_at else size))
        listener = LossListener(_Masking(form, mask, scores_at or size), keeps_values=False)
        listener.around(step)(batch)
        return MaskedOutput(listener.loss, mask, listener)

    return run


def masked_loss_fn(loss_fn: LossFunction, module: nn.Module, size: int, like: Tensor) -> list[Step]:
    """Return `steps_from` this function, masked. Its per-sample losses need no listener."""

    def run(number: int, batch: Any) -> MaskedOutput:
        mask = Mask(like.new_ones(size))

        def masking(module: nn.Module, batch: Any) -> Any:
            parts = parts_of(loss_fn(module, batch), size)
            mask.terms.append(parts["loss"].reshape(size) * mask.keep.to(parts["loss"].device))
            return parts | {"loss": mask.terms[-1]}

        return MaskedOutput(steps_from(masking, module, size)[number](batch)["loss"], mask, None)

    return [lambda batch: run(0, batch), lambda batch: run(1, batch)]


class _Masking(AtSize):
    def __init__(self, form: LossForm, mask: Mask, numbers_at: int) -> None:
        super().__init__(form, mask.keep.shape[-1], numbers_at)
        self._mask = mask

    def scalar(self, call: Call) -> Tensor:
        keep, result, term = self._mask.keep, call.result, self._form.term_at(call.key)
        # On one row a step may make other calls than the probe has met, and all is that row's.
        if self._size == 1 and keep.dim() == 1 and not self._form.has_penalty:
            term = Term(RETURNED, 0) if call.key[0] == RETURNED else None
        if term is None or not self._size:
            return result
        keep = keep if keep.dim() == 1 else keep[self._form.terms.index(term)]
        values, divisor = result.reshape(1), None
        if term.number is None and self._size > 1:  # a Python loop, with one call for each row
            keep = keep[call.key[1] % self._size]
        elif self._size > 1:
            if not term.by_row or (elements := reductions.elements_of(call)) is None:
                return result
            if not reductions.has_rows(elements.shape, self._size):
                return result
            values, divisor = reductions.row_totals(call, elements, self._size)
        self._mask.terms.append(values * keep.to(values.device))
        total = self._mask.terms[-1].sum()
        return (
            (total if divisor is None else total / divisor).to(result.dtype).reshape(result.shape)
        )

    def total(self, call: Call) -> Tensor:
        if call.key in self._form.totals:
            self._mask.divisors.append(call.result)
        return call.result
