"""Refuses a validation on `held_out` that uses what has learned from a batch's own samples.

The loan swaps the weights and the carried state. Whatever else the step reads is the same for all
folds, and two kinds of that have seen them:

    a *suspect*    what is not among the `constants`: a teacher, prototypes, a bank of features
    a *cache*      what the step has made of one shadow's weights alone, and kept for later batches

The user's validation can't be run twice, so the check follows the `flow` of a few real batches, and
raises if either kind meets the batch.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from weakref import WeakSet

import numpy as np
from torch import Tensor, UntypedStorage, nn

from iacv_torch._torch import eager_only
from iacv_torch.checks.constants import Constants
from iacv_torch.checks.flow import BATCH, CACHE, Flow
from iacv_torch.checks.holdings import Values, holdings
from iacv_torch.errors import Leak
from iacv_torch.lines import Line, at
from iacv_torch.step.device_losses import guarded_losses


class ValidationCheck:
    """Watches the passes over one module. `lent` returns the tensors that each shadow has."""

    def __init__(self, constants: Constants, lent: Callable[[], list[Tensor]]) -> None:
        self._constants, self._lent = constants, lent
        self._passes = 0
        self._suspects: dict[str, Values] = {}  # until the pass has had a batch
        self._is_first_batch = False  # of a pass in which caches are sought
        # A fold, and the memory of the caches that its batch has made.
        self._caches: tuple[int, WeakSet[UntypedStorage]] | None = None

    def look(self) -> None:
        """Find the suspects. Call before each pass."""
        self._passes += 1
        self._is_first_batch, self._caches = self._passes.bit_count() == 1, None
        self._suspects = self._constants.suspects(self._lent())
        # What an estimator does with its arrays is out of torch's sight.
        arrays = {name for name, one in self._suspects.items() if isinstance(one, np.ndarray)}
        for name, _, holder in holdings(self._constants.module) if arrays else ():
            is_estimator = hasattr(type(holder), "predict") and not isinstance(holder, nn.Module)
            if name in arrays and is_estimator:
                raise _has_learned(f"may use {name}")

    def batch(self, fold: int, batch: Any) -> AbstractContextManager[None]:
        """Run each validation step inside this, while the module has the shadow of `fold`."""
        if self._suspects or self._is_first_batch or (self._caches and fold != self._caches[0]):
            return self._watched(fold, batch)
        return nullcontext()

    @contextmanager
    def _watched(self, fold: int, batch: Any) -> Iterator[None]:
        suspects, self._suspects = self._suspects, {}
        caches, self._caches = self._caches, None
        lent = self._lent()
        flow = Flow(batch, lent, suspects, caches[1] if caches else ())
        with eager_only(), guarded_losses(lent[0].device), flow:
            yield
        if CACHE in flow.met:
            raise _is_cached(flow.met[CACHE])
        for name in filter(flow.met.__contains__, suspects):
            if isinstance(suspects[name], np.ndarray) or not self._is_running_total(name, flow):
                raise _has_learned(f"reads {name}")
        if self._is_first_batch:
            self._is_first_batch = False
            self._constants.note_tables(flow, lent)
            if made := flow.caches():
                self._caches = fold, WeakSet(made)

    def _is_running_total(self, name: str, flow: Flow) -> bool:
        """Whether all that the module still holds of this suspect has taken the batch in."""
        held = (flow.sources_of(values) or () for _, values, _ in holdings(self._constants.module))
        return all(BATCH in sources for sources in held if name in sources)


def _has_learned(finding: str) -> Leak:
    return Leak(
        f"The validation step {finding}, which is not as IACV saw it when the training began. An "
        "average, a teacher, class prototypes or a bank of features have thus learned from the "
        "held_out() samples. Validate the weights that train, average with Lightning's "
        "WeightAveraging, or use an ordinary validation set. If it is a constant, make it in "
        "__init__."
    )


def _is_cached(line: Line | None) -> Leak:
    return Leak(
        f"The validation step reads a tensor{at(line)} that it has computed from the weights in an "
        "earlier batch. Under held_out() those were of a shadow that has trained on this batch. "
        "Compute it in each step, or clear it after each. Some layers clear theirs when you call "
        "train() and then eval()."
    )
