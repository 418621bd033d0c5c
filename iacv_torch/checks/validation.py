"""Refuses a validation on `held_out` that uses what has learned from a batch's own samples.

The loan swaps the weights and the carried state, for the step alone. Four things that a
validation may read have seen all folds:

    a *suspect*       what is not among the `constants`: a teacher, prototypes, a bank of features
    a *cache*         what the step has made of one shadow's weights, and kept for later batches
    a *copy*          of the samples themselves, as the reference set of a search for neighbours
    the real weights  in a hook or a metric's `compute`, once the loan is over

The user's validation can't be run twice, so the check follows the `flow` of two real batches in
each pass, and raises if any of these meets one. The first batch makes any caches and tables. The
last flows on into all that is computed at the end.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from weakref import WeakSet

from torch import Tensor, UntypedStorage

from iacv_torch._torch import eager_only
from iacv_torch.checks.constants import Constants, could_have_learned
from iacv_torch.checks.flow import BATCH, CACHE, Flow
from iacv_torch.checks.holdings import has_memory
from iacv_torch.data.batches import tensors_in
from iacv_torch.errors import Leak
from iacv_torch.lines import Line, at
from iacv_torch.step.device_losses import guarded_losses

_REAL_WEIGHTS, _COPY = "<real weights>", "<copy>"

Lent = Callable[[], list[Tensor]]  # gives the tensors of which each shadow has its own


class ValidationCheck:
    """Watches one pass. Make it when the hooks before the first batch have run."""

    def __init__(self, constants: Constants, lent: Lent) -> None:
        self._constants, self._lent = constants, lent
        self._suspects = constants.suspects(lent())
        for one in self._suspects:
            if one.is_in_estimator:
                raise _has_learned(f"may use {one.name}")
        self._first_fold = -1
        self._caches: WeakSet[UntypedStorage] = WeakSet()  # the memory of the first batch's
        self._last_flow: Flow | None = None

    def step(self, fold: int, batch: Any, is_last: bool) -> AbstractContextManager[None]:
        """Run each validation step inside this, while the module has the shadow of `fold`."""
        if is_first := self._first_fold < 0:
            self._first_fold = fold
        if is_first or is_last:
            return self._watched_step(fold, batch, is_first, is_last)
        return nullcontext()

    def afterwards(self) -> AbstractContextManager[None]:
        """Run inside this what follows a step, and may log: hooks, and metrics."""
        if (flow := self._last_flow) is None:
            return nullcontext()
        flow.name((one for one in self._lent() if one.numel() > 1), _REAL_WEIGHTS)
        return self._watching(flow)

    @contextmanager
    def _watched_step(self, fold: int, batch: Any, is_first: bool, is_last: bool) -> Iterator[None]:
        lent = self._lent()
        flow = Flow(batch, lent, self._suspects, () if fold == self._first_fold else self._caches)
        sample, rows = _first_input(batch) if is_last else (None, 0)
        flow.recognize(sample, _COPY, rows + 1)  # anything smaller may be the batch, made anew
        with self._watching(flow, is_step=True):
            yield
        if is_first:
            self._constants.note_tables(flow, self._constants.suspects(lent))
            self._caches.update(flow.caches())
        if is_last:
            self._last_flow = flow
            flow.recognize(sample, BATCH)  # a hook may load the samples for itself

    @contextmanager
    def _watching(self, flow: Flow, is_step: bool = False) -> Iterator[None]:
        with eager_only(), guarded_losses(self._lent()[0].device), flow:
            yield
        if CACHE in flow.met:
            raise _is_cached(flow.met[CACHE])
        if _COPY in flow.met:
            raise _meets_itself(flow.met[_COPY])
        if _REAL_WEIGHTS in flow.met:
            raise _runs_real_weights(flow.met[_REAL_WEIGHTS])
        has_met = any(one.name in flow.met for one in self._suspects)
        if has_met or (is_step and self._suspects and flow.has_kept_results()):
            self._refuse_suspects(flow)

    def _refuse_suspects(self, flow: Flow) -> None:
        """Raise for any that has met the batch, unless it collects the validation's own results."""
        # A running total takes the batch in. So does a list that has another loader's outputs.
        held = self._constants.holdings()
        totals = {one.stem for one in held if BATCH in (flow.sources_of(one.values) or ())}
        self._suspects = [one for one in self._suspects if one.stem not in totals]
        met = {one.stem: flow.met[one.name] for one in self._suspects if one.name in flow.met}
        if learned := could_have_learned(one for one in self._suspects if one.stem in met):
            raise _has_learned(f"reads {learned[0].name}{at(met[learned[0].stem])}")


def _first_input(batch: Any) -> tuple[Tensor | None, int]:
    """Return a copy of the largest tensor's first row, if it tells its sample, and its rows."""
    plain = (one for one in tensors_in(batch) if has_memory(one) and not one.is_complex())
    if not (tables := [one for one in plain if one.dim() > 1 and one.numel()]):
        return None, 0
    table = max(tables, key=Tensor.numel).as_subclass(Tensor)
    is_shared = len(table) > 1 and table[0].equal(table[-1])  # as positions or a time grid are
    may_be_one_hot = len(table[0].float().unique()) <= 2
    return None if is_shared or may_be_one_hot else table[0].clone(), len(table)


def _has_learned(finding: str) -> Leak:
    return Leak(
        f"The validation {finding}, which is not as IACV saw it when the fit began. An average, a "
        "teacher, a probe, class prototypes or a bank of features have thus learned from the "
        "held_out() samples. Validate the weights that train, average with Lightning's "
        "WeightAveraging, or use an ordinary validation set. If it is a constant, make it a buffer "
        "in __init__. If it follows a schedule, compute it in the step."
    )


def _is_cached(line: Line | None) -> Leak:
    return Leak(
        f"The validation reads a tensor{at(line)} that its step has computed from the weights in "
        "an earlier batch. Under held_out() those were of a shadow that has trained on this batch. "
        "Compute it in each step, or clear it after each. Some layers clear theirs when you call "
        "train() and then eval()."
    )


def _meets_itself(line: Line | None) -> Leak:
    return Leak(
        f"The validation step compares a held_out() batch with a set that holds its own samples"
        f"{at(line)}. A search for neighbours or a kernel would find each sample there, with its "
        "label. Use an ordinary validation set."
    )


def _runs_real_weights(line: Line | None) -> Leak:
    return Leak(
        f"A hook applies the model's weights to the held_out() samples or their results{at(line)}. "
        "Only the step has a shadow, and the real weights have trained on those samples. Score "
        "each batch in the validation step, and hand the result to the hook. For pictures, or a "
        "score on the training set, use on_train_epoch_end. A probe or a search for neighbours, "
        "which learns from the samples, needs an ordinary validation set."
    )
