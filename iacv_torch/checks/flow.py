"""Records, for each tensor that a step computes, which of a few sources it depends on.

    flow = Flow(batch, lent=[w], named=[Holding("bank", bank)])
    with flow:
        table = torch.arange(9.0).sin()    # no source
        scaled = w * table                 # WEIGHTS
        gaps = batch[0] @ scaled - bank    # BATCH, WEIGHTS and "bank", which has so `met` the batch

Sources go by a tensor's memory, which its views share. A single number, such as a norm or a mean
loss, tells nothing of a sample, so of its sources it keeps only the batch.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
import torch
from torch import Tensor, UntypedStorage, nn
from torch.utils.data import get_worker_info

from iacv_torch._torch import DispatchMode, Operator, schema
from iacv_torch.checks.holdings import Holding, Values, has_memory, spread_of
from iacv_torch.data.batches import tensors_in
from iacv_torch.lines import Line, users_line
from iacv_torch.trace.graph.recorder import ignores_values

aten = torch.ops.aten

BATCH, WEIGHTS, CACHE, RANDOM = "<batch>", "<weights>", "<cache>", "<random>"
_NONE, _BATCH = frozenset[str](), frozenset([BATCH])
_COMPARED = 64  # elements, by which an array is recognized when it becomes a tensor
# They take only a type or a shape from their second tensor, and arrive whole in inference mode.
_LIKE_THE_SECOND = (aten.type_as.default, aten.to.other, aten.reshape_as.default)


class Flow(DispatchMode):
    """The sources are the `batch`, the `lent` weights, each of `named`, `caches` and draws."""

    supports_higher_order_operators = True

    def __init__(
        self,
        batch: Any,
        lent: Iterable[Tensor],
        named: Sequence[Holding],
        caches: Iterable[UntypedStorage] = (),
    ) -> None:
        super().__init__()
        self.met: dict[str, Line | None] = {}  # the sources that have joined the batch's, and where
        self._sources: WeakKeyDictionary[UntypedStorage, frozenset[str]] = WeakKeyDictionary()
        self._arrays = [one for one in named if isinstance(one.values, np.ndarray)]
        self._lent, of_batch = _storages(lent), _storages(tensors_in(batch))
        self._sources.update(dict.fromkeys(caches, frozenset([CACHE])))
        for name, values, _ in named:
            self.name([values], name)
        self._sources.update(dict.fromkeys(self._lent, frozenset([WEIGHTS])))
        self._sources.update(dict.fromkeys(of_batch, _BATCH))
        # A batch without tensors, as of texts, enters as those that the step makes in Python.
        self._from_python = _NONE if of_batch else _BATCH
        self._written: WeakSet[UntypedStorage] = WeakSet()
        self._sample: Tensor | None = None
        self._of_copies, self._fewest_rows = _NONE, 1

    def recognize(self, sample: Tensor | None, source: str, fewest_rows: int = 1) -> None:
        """From now on, give this `source` to any tensor that has the `sample` among its rows.

        That finds the samples also where they were loaded again, or have been through NumPy.
        """
        self._sample, self._of_copies, self._fewest_rows = sample, frozenset([source]), fewest_rows

    def has_written(self, values: Values) -> bool:
        return any(storage in self._written for storage in _storages([values]))

    def name(self, values: Iterable[Values], source: str) -> None:
        """Make these a source of this name."""
        for storage in _storages(values):
            self._sources[storage] = frozenset([source])

    def sources_of(self, values: Values) -> frozenset[str] | None:
        """Return what `values` depends on. None if it is no source and was not computed here."""
        return next(map(self._sources.get, _storages([values])), None)

    def has_kept_results(self) -> bool:
        """Whether anything that was computed from the batch still lives, beyond single numbers."""
        return any(BATCH in self._sources[one] and not _is_single(one) for one in self._written)

    def caches(self) -> list[UntypedStorage]:
        """Return the memory that still lives of what was made from the weights, and no batch."""
        return [
            storage
            for storage, sources in self._sources.items()
            if WEIGHTS in sources and BATCH not in sources and storage not in self._lent
        ]

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if get_worker_info():  # a hook has started a loader, whose forked workers inherit the mode
            return result
        given = args[:1] if op in _LIKE_THE_SECOND else args[ignores_values(op) :]
        tensors = tensors_in((given, kwargs))
        read = _storages(tensors)
        sources = _NONE.union(*(self._sources.get(storage, _NONE) for storage in read))
        if op is aten.lift_fresh.default:  # from a list or an array
            sources |= self._from_python | self._arrays_like(result)
        elif torch.Tag.nondeterministic_seeded in getattr(op, "tags", ()):
            sources |= {RANDOM}
        if not getattr(op, "is_view", False) and any(map(self._has_the_sample, tensors)):
            sources |= self._of_copies
        if BATCH in sources and not sources <= self.met.keys():
            self.met.update((source, users_line()) for source in sources.difference(self.met))
        # Collectives write to their arguments, and don't say so.
        writes = isinstance(op, Operator) and (schema(op).is_mutable or op.namespace == "c10d")
        made = _storages(tensors_in(args[0] if writes and result is None else result))
        if not writes and op is not aten.lift_fresh.default:
            made -= read  # a view of an argument keeps that one's sources
        self._written |= made
        for storage in made:
            self._sources[storage] = sources & _BATCH if _is_single(storage) else sources
        return result

    def _has_the_sample(self, tensor: Tensor) -> bool:
        """Whether it holds the sample that `recognize` was given, and has no known source."""
        if self._sample is None or isinstance(tensor, nn.Parameter) or not has_memory(tensor):
            return False
        if tensor.numel() < self._fewest_rows * self._sample.numel():
            return False
        is_odd = tensor.is_complex() or tensor.is_quantized or tensor.is_meta
        is_given = (self.sources_of(tensor) or _NONE) <= {RANDOM}
        return is_given and not is_odd and _has_row(tensor, self._sample)

    def _arrays_like(self, tensor: Tensor) -> set[str]:
        """Return the names of the arrays that this tensor may have been made of."""
        return {
            name
            for name, array, _ in self._arrays
            if math.prod(array.shape) == tensor.numel()
            if spread_of(array, _COMPARED).equal(spread_of(tensor, _COMPARED).cpu())
        }


def _storages(values: Iterable[Values]) -> set[UntypedStorage]:
    return {one.untyped_storage() for one in values if has_memory(one)}


def _is_single(storage: UntypedStorage) -> bool:
    return storage.nbytes() <= torch.float64.itemsize


def _has_row(tensor: Tensor, row: Tensor) -> bool:
    """Whether `tensor` is a stack of rows, maybe flattened, of which one has these values."""
    if tensor.shape[-row.dim() :] != row.shape and tensor.shape[-1:] != (row.numel(),):
        return False
    rows = tensor.as_subclass(Tensor).reshape(-1, row.numel())
    return bool((rows.to(row.dtype) == row.flatten().to(rows.device)).all(1).any())
