"""Refuses a validation on `held_out` that reads what has learned from a batch's own samples.

The loan swaps the weights and the carried state. Whatever else the step reads is the same for all
folds, and two kinds of that have seen them:

    a *suspect*    what is not among the `constants`: a teacher, prototypes, a bank of features
    a *cache*      what the step has made of one shadow's weights alone, and kept for later batches

The user's validation can't be run twice, so the check watches the operators of a few real batches.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, UntypedStorage, nn

from iacv_torch._torch import DispatchMode, eager_only, schema
from iacv_torch.checks.constants import Constants
from iacv_torch.data.batches import tensors_in
from iacv_torch.errors import Leak
from iacv_torch.lines import at, users_line
from iacv_torch.sandbox.step_state import Place
from iacv_torch.step.device_losses import guarded_losses


class ValidationCheck:
    """Watches the passes over one module. `lent` returns the tensors that each shadow has."""

    def __init__(self, constants: Constants, lent: Callable[[], list[Tensor]]) -> None:
        self._constants, self._lent = constants, lent
        self._places: dict[str, Place] = {}  # of the suspects, until a pass has had a batch
        self._from_weights: WeakSet[UntypedStorage] | None = None  # what the first batch has made
        self._first_fold: int | None = None

    def look(self) -> None:
        """Find the suspects. Call before each pass."""
        self._places = self._constants.suspects(set(self._lent()))

    def batch(self, fold: int) -> AbstractContextManager[None]:
        """Run each validation step inside this, while the module has the shadow of `fold`."""
        is_first = self._first_fold is None
        is_second_fold = self._from_weights is not None and fold != self._first_fold
        if not (is_first or is_second_fold or self._places):
            return nullcontext()
        return self._watched(fold, is_first, is_second_fold)

    @contextmanager
    def _watched(self, fold: int, is_first: bool, is_second_fold: bool) -> Iterator[None]:
        places, self._places = self._places, {}
        suspects = {name: table[key] for name, (table, key) in places.items()}
        state = [table[key] for table, key in self._constants.places().values()]
        lent, before = self._lent(), set(state)
        watch = _Watch(lent, state, suspects, self._from_weights if is_second_fold else None)
        with eager_only(), guarded_losses(lent[0].device), watch:
            yield
        # What the step also writes to or replaces is a running total of its own.
        for name, (table, key) in places.items():
            if name in watch.read - watch.written and table[key] is suspects[name]:
                raise _has_learned(name)
        for name, (table, key) in self._constants.places().items():
            if table[key] not in before and watch.is_constant(table[key]):
                self._constants.tables.add(name)
        if is_first:
            self._first_fold, self._from_weights = fold, watch.from_weights
        elif is_second_fold:
            self._from_weights = None


class _Watch(DispatchMode):
    """Notes which `suspects` a step uses, and what it makes of the `lent` tensors without a batch.

    It raises if the step reads any of the `earlier` tensors that were made so.
    """

    def __init__(
        self,
        lent: list[Tensor],
        state: list[Tensor],
        suspects: Mapping[str, Tensor],
        earlier: "WeakSet[UntypedStorage] | None",
    ) -> None:
        super().__init__()
        self._lent, self._earlier = _storages(lent), earlier or ()
        self._names = {
            one: name for name, tensor in suspects.items() for one in _storages([tensor])
        }
        self._without_batch = WeakSet(_storages(state) | self._lent)
        self.from_weights = WeakSet(self._lent)
        self.read: set[str] = set()
        self.written: set[str] = set()

    def is_constant(self, tensor: Tensor) -> bool:
        """Whether it was made without a batch, the lent tensors or a suspect."""
        found = _storages([tensor])
        is_own = any(one in self._without_batch and one not in self.from_weights for one in found)
        return is_own and not self.read

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = tensors_in((args, kwargs))
        # A single number may be a logged value, which the trainer adds up.
        for storage in _storages([one for one in given if one.numel() > 1]) - self._lent:
            if storage in self._earlier:
                raise _is_cached()
        result = op(*args, **(kwargs or {}))
        inputs, outputs = _storages(given), _storages(tensors_in(result))
        self.read.update(self._names[one] for one in inputs if one in self._names)
        if schema(op).is_mutable:
            self.written.update(self._names[one] for one in outputs if one in self._names)
        is_without_batch = (
            all(map(_is_dense, given))
            and all(one in self._without_batch for one in inputs)
            and torch.Tag.nondeterministic_seeded not in op.tags
        )
        if not is_without_batch:
            changed = outputs if schema(op).is_mutable else outputs - inputs
            self._without_batch -= changed
            self.from_weights -= changed
        else:
            self._without_batch |= outputs
            if any(one in self.from_weights for one in inputs):
                self.from_weights |= outputs
        return result


def _is_dense(tensor: Tensor) -> bool:
    return type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided


def _storages(tensors: list[Tensor]) -> set[UntypedStorage]:
    """A tensor goes by its memory, which its views share."""
    return {tensor.untyped_storage() for tensor in tensors if _is_dense(tensor)}


def _has_learned(name: str) -> Leak:
    return Leak(
        f"The validation step reads {name}, which is not as IACV saw it when the training began. "
        "An average, a teacher or class prototypes have thus learned from the held_out() samples. "
        "Validate the weights that train, average with Lightning's WeightAveraging, or use an "
        "ordinary validation set."
    )


def _is_cached() -> Leak:
    return Leak(
        f"The validation step reads a tensor{at(users_line())} that it has computed from the "
        "weights in an earlier batch. Under held_out() those were of a shadow that has trained on "
        "this batch. Compute it in each step, or clear it after each. Some layers clear theirs "
        "when you call train() and then eval()."
    )
