"""Refuses a validation on `held_out` that uses what has learned from a batch's own samples.

The loan swaps the weights and the carried state, for the step alone. Three things that a
validation may read have seen all folds:

    a *suspect*       what is not among the `constants`: a teacher, prototypes, a bank of features
    a *cache*         what the step has made of one shadow's weights, and kept for later batches
    the real weights  in a hook or a metric's `compute`, once the loan is over

The user's validation can't be run twice, so the check follows the `flow` of a real batch, and
raises if any of these meets it. It takes a pass's last batch, which flows on into all that is
computed at the end. That costs a few batches' time, so a pass without suspects is watched only now
and then. Such a *thorough* pass also has its first batch watched, which makes caches and tables.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from weakref import WeakSet

from torch import Tensor, UntypedStorage

from iacv_torch._torch import eager_only
from iacv_torch.checks.constants import Constants, is_rich
from iacv_torch.checks.flow import BATCH, CACHE, Flow
from iacv_torch.checks.holdings import Holding
from iacv_torch.errors import Leak
from iacv_torch.lines import Line, at
from iacv_torch.step.device_losses import guarded_losses

_REAL_WEIGHTS = "<real weights>"

Lent = Callable[[], list[Tensor]]  # gives the tensors of which each shadow has its own


class ValidationCheck:
    """Watches the passes over one module."""

    def __init__(self, constants: Constants, lent: Lent) -> None:
        self._constants, self._lent = constants, lent
        self._passes = 0
        self._watched: set[str] = set()  # the containers whose suspects a thorough pass has had

    def begin_pass(self) -> "PassCheck":
        """Find the suspects. Call when the hooks before the first batch have run."""
        suspects = self._constants.suspects(self._lent())
        for one in suspects:
            if one.is_in_estimator:
                raise _has_learned(f"may use {one.name}")
        new = {_container_of(one.name) for one in suspects} - self._watched
        self._passes, self._watched = self._passes + 1, self._watched | new
        is_thorough = bool(new) or self._passes.bit_count() == 1
        return PassCheck(self._constants, self._lent, suspects, is_thorough)


class PassCheck:
    """Watches one pass."""

    def __init__(
        self, constants: Constants, lent: Lent, suspects: list[Holding], is_thorough: bool
    ) -> None:
        self._constants, self._lent, self._suspects = constants, lent, suspects
        self._is_thorough, self._first_fold = is_thorough, -1
        self._caches: WeakSet[UntypedStorage] = WeakSet()  # the memory of the first batch's
        self._last_flow: Flow | None = None

    def step(self, fold: int, batch: Any, is_last: bool) -> AbstractContextManager[None]:
        """Run each validation step inside this, while the module has the shadow of `fold`."""
        is_first = self._first_fold < 0
        self._first_fold = fold if is_first else self._first_fold
        if (is_first or is_last) if self._is_thorough else (is_last and self._suspects):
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
        with self._watching(flow):
            yield
        if is_first:
            self._constants.note_tables(flow, lent)
            self._caches.update(flow.caches())
        if is_last:
            self._last_flow = flow

    @contextmanager
    def _watching(self, flow: Flow) -> Iterator[None]:
        with eager_only(), guarded_losses(self._lent()[0].device), flow:
            yield
        if CACHE in flow.met:
            raise _is_cached(flow.met[CACHE])
        if _REAL_WEIGHTS in flow.met:
            raise _runs_real_weights(flow.met[_REAL_WEIGHTS])
        if not (met := [one for one in self._suspects if one.name in flow.met]):
            return
        # A running total, or a list of outputs that is never cleared, takes the batch in.
        held = self._constants.holdings()
        totals = {_container_of(n) for n, one, _ in held if BATCH in (flow.sources_of(one) or ())}
        for name, values, _ in met:
            if _container_of(name) not in totals and is_rich(values):
                raise _has_learned(f"reads {name}{at(flow.met[name])}")
        self._suspects = [one for one in self._suspects if one.name not in flow.met]


def _container_of(name: str) -> str:
    """Return the name without positions in lists."""
    return re.sub(r"\[\d+\]", "", name)


def _has_learned(finding: str) -> Leak:
    return Leak(
        f"The validation {finding}, which is not as IACV saw it when the fit began. An average, a "
        "teacher, a probe, class prototypes or a bank of features have thus learned from the "
        "held_out() samples. Validate the weights that train, average with Lightning's "
        "WeightAveraging, or use an ordinary validation set. If it is a constant, make it in "
        "__init__ or setup."
    )


def _is_cached(line: Line | None) -> Leak:
    return Leak(
        f"The validation reads a tensor{at(line)} that its step has computed from the weights in "
        "an earlier batch. Under held_out() those were of a shadow that has trained on this batch. "
        "Compute it in each step, or clear it after each. Some layers clear theirs when you call "
        "train() and then eval()."
    )


def _runs_real_weights(line: Line | None) -> Leak:
    return Leak(
        f"A hook applies the model's weights to a held_out() batch or to its results{at(line)}. "
        "Only the step has a shadow, and the real weights have trained on those samples. Compute "
        "this in the validation step, and hand the result to the hook."
    )
