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
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, UntypedStorage, nn

from iacv_torch._torch import DispatchMode, Operator, schema
from iacv_torch.checks.holdings import Holding, Values, spread_of
from iacv_torch.data.batches import tensors_in
from iacv_torch.lines import Line, users_line
from iacv_torch.trace.graph.recorder import ignores_values

aten = torch.ops.aten

BATCH, WEIGHTS, CACHE = "<batch>", "<weights>", "<cache>"
_NONE, _BATCH = frozenset[str](), frozenset([BATCH])
_COMPARED = 64  # elements, by which an array is recognized when it becomes a tensor
# They take only a type or a shape from their second tensor, and arrive whole in inference mode.
_LIKE_THE_SECOND = (aten.type_as.default, aten.to.other, aten.reshape_as.default)


class Flow(DispatchMode):
    """The sources are the `batch`, the `lent` weights, each of `named`, and earlier `caches`."""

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

    def name(self, values: Iterable[Values], source: str) -> None:
        """Make these a source of this name."""
        for storage in _storages(values):
            self._sources[storage] = frozenset([source])

    def sources_of(self, values: Values) -> frozenset[str] | None:
        """Return what `values` depends on. None if it is no source and was not computed here."""
        return next(map(self._sources.get, _storages([values])), None)

    def caches(self) -> list[UntypedStorage]:
        """Return the memory that still lives of what was made from the weights, and no batch."""
        return [
            storage
            for storage, sources in self._sources.items()
            if WEIGHTS in sources and BATCH not in sources and storage not in self._lent
        ]

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        given = args[:1] if op in _LIKE_THE_SECOND else args[ignores_values(op, args) :]
        read = _storages(tensors_in((given, kwargs)))
        sources = _NONE.union(*(self._sources.get(storage, _NONE) for storage in read))
        if op is aten.lift_fresh.default:  # from a list or an array
            sources |= self._from_python | self._arrays_like(result)
        if BATCH in sources and not sources <= self.met.keys():
            self.met.update((source, users_line()) for source in sources.difference(self.met))
        writes = isinstance(op, Operator) and schema(op).is_mutable
        made = _storages(tensors_in(args[0] if writes and result is None else result))
        if not writes and op is not aten.lift_fresh.default:
            made -= read  # a view of an argument keeps that one's sources
        for storage in made:
            is_single = storage.nbytes() <= torch.float64.itemsize
            self._sources[storage] = sources & _BATCH if is_single else sources
        return result

    def _arrays_like(self, tensor: Tensor) -> set[str]:
        """Return the names of the arrays that this tensor may have been made of."""
        return {
            name
            for name, array, _ in self._arrays
            if math.prod(array.shape) == tensor.numel()
            if spread_of(array, _COMPARED).equal(spread_of(tensor, _COMPARED).cpu())
        }


def _storages(values: Iterable[Values]) -> set[UntypedStorage]:
    return {
        one.untyped_storage()
        for one in values
        if type(one) in (Tensor, nn.Parameter) and isinstance(one, Tensor)
        if one.layout == torch.strided
    }
