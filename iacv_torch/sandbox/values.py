"""The values of a tensor or an array at one moment.

A tensor's version counter misses writes through `.data`, through NumPy and by some kernels. So
values are copied, and later compared bit for bit, so that NaN equals itself. They are restored in
place: tensors keep their addresses, views follow, and a pending backward pass still finds the
version that it expects. `copies` decides what is too large for that.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from iacv_torch._torch import (
    address,
    first_byte,
    has_raw_bytes,
    is_view,
    memcmp,
    owns_memory,
    raw_bytes,
    set_version,
    version,
)
from iacv_torch.errors import IACVError, format_bytes
from iacv_torch.sandbox.records import ObjectRecord

# In elements:
_SPOT_CHECKED = 64
_SMALL_ARRAY = 1 << 12  # up to this size, values are compared as `bytes`, with less overhead
_COMPARED_AT_ONCE = 1 << 24  # which bounds the temporary memory of a comparison

_BITS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}  # by an element's bytes


class TensorValues(ObjectRecord):
    """A dense tensor's values, memory, version counter and `requires_grad`."""

    def __init__(self, target: Tensor) -> None:
        super().__init__(target)
        self.extras = _attributes_of(target)
        self._alias = alias = target.detach()  # the memory and the shape, whatever `.data` becomes
        self._autograd_state = version(target), target.requires_grad
        self._copy = alias.clone()
        # Where its bytes begin in its storage and in the copy, and how many they are.
        self._bytes = None
        if has_raw_bytes(alias):
            self._bytes = alias.storage_offset() * alias.itemsize, address(self._copy), alias.nbytes

    def value(self) -> Tensor:
        """The recorded values, which must not be written to."""
        return self._copy

    def memory(self) -> torch.UntypedStorage:
        """The storage that the target had when it was recorded."""
        return self._alias.untyped_storage()

    def changed(self) -> bool:
        target, alias = self.target, self._alias
        if (version(target), target.requires_grad) != self._autograd_state:
            return True
        storage = address(alias)
        if address(target) != storage or target.shape != alias.shape:  # it has new `.data`
            return True
        if self._bytes:
            offset, copy, size = self._bytes
            return memcmp(storage + offset, copy, size) != 0
        return not torch.equal(_bits(alias), _bits(self._copy))

    def undo(self) -> None:
        target, alias = self.target, self._alias
        saved_version, requires_grad = self._autograd_state
        _once_each(alias.data, alias).copy_(_once_each(self._copy, alias))
        if target.requires_grad != requires_grad:
            if target.is_leaf:
                target.requires_grad_(requires_grad)
            elif not is_view(target):  # a value with a graph was written into it
                target.detach_()
        target.data = alias
        set_version(target, saved_version)  # a backward pass that is still to come checks it


class UncopiedValues(ObjectRecord):
    """A tensor or an array without room for its copy. Most writes show, and none is undone."""

    is_final = True

    def __init__(self, target: Tensor | np.ndarray) -> None:
        super().__init__(target)
        self.extras = _attributes_of(target)
        self._read = spot_reader(target)
        self._reading = self._read()

    def changed(self) -> bool:
        return bool(self._read() != self._reading)

    def undo(self) -> None:
        shape, size = tuple(self.target.shape), format_bytes(self.target.nbytes)
        raise IACVError(
            f"The step or the data set writes in place to values of shape {shape} ({size}). IACV "
            "had no room for a copy of them, so it can't undo that, and running your code again "
            "may have changed them. Write to a copy instead, or raise max_memory."
        )


def _attributes_of(target: Any) -> list[Any]:
    """Return the `__dict__` of a quantized parameter, which a layer's first call may empty."""
    is_subclass = type(target) is not nn.Parameter and issubclass(type(target), nn.Parameter)
    return [vars(target)] if is_subclass else []


class SparseValues(ObjectRecord):
    """A sparse tensor's values. Only writes that raise its version counter are noticed."""

    def __init__(self, target: Tensor) -> None:
        super().__init__(target)
        self._copy = target.detach().clone()
        self._version = version(target)

    def value(self) -> Tensor:
        return self._copy

    def changed(self) -> bool:
        return version(self.target) != self._version

    def undo(self) -> None:
        with torch.no_grad():
            self.target.copy_(self._copy)
        set_version(self.target, self._version)


class ArrayValues(ObjectRecord):
    """A NumPy array's values. The items of an array of objects are searched further."""

    def __init__(self, target: np.ndarray) -> None:
        self._array = array = np.asarray(target)
        self._copy = array.copy(order="K")
        super().__init__(target, list(array.flat) if array.dtype == object else ())

    def changed(self) -> bool:
        array, copy = self._array, self._copy
        if array.shape != copy.shape:
            return True
        if array.size <= _SMALL_ARRAY or array.dtype.hasobject or array.itemsize not in _BITS:
            return array.tobytes() != copy.tobytes()
        bits = f"u{array.itemsize}"
        return not _same_elements(array.view(bits), copy.view(bits))

    def undo(self) -> None:
        np.copyto(self._array, self._copy.reshape(self._array.shape))


class TensorMemory:
    """The memory of some tensors, which other tensors and arrays may share."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        tensors = list(tensors)
        self._storages = {tensor.untyped_storage() for tensor in tensors}
        # Memory from NumPy or from a file can lie in several storages, and never moves.
        self._spans = [span(t) for t in tensors if t.is_cpu and not owns_memory(t)]

    def holds(self, record: ObjectRecord) -> bool:
        """Whether `record` is that of a tensor or an array that shares some of this memory."""
        if isinstance(record, TensorValues) and record.memory() in self._storages:
            return True
        if isinstance(record, UncopiedValues) and isinstance(record.target, Tensor):
            return record.target.untyped_storage() in self._storages
        if not self._spans or not isinstance(record, TensorValues | ArrayValues):
            return False
        start, stop = span(record.target)
        return any(start < end and first < stop for first, end in self._spans)


def span(values: Tensor | np.ndarray) -> tuple[int, int]:
    """The lowest address that `values` uses, and the one after its highest."""
    if isinstance(values, Tensor):
        start = first_byte(values)
        strides = [stride * values.itemsize for stride in values.stride()]
    else:
        start, strides = values.ctypes.data, list(values.strides)
    reach = [(size - 1) * stride for size, stride in zip(values.shape, strides, strict=True)]
    first = start + sum(min(0, part) for part in reach)
    return first, start + sum(max(0, part) for part in reach) + values.itemsize


def spot_reader(values: Tensor | np.ndarray) -> Callable[[], Any]:
    """A function that takes a cheap reading of a large tensor or array.

    The reading has evenly spaced elements, and a tensor's version and address. So most writes
    change it, but not all. On a device it has no elements, since reading them would mean a wait.
    """
    if isinstance(values, Tensor) and not (values.is_cpu and values.numel()):
        return lambda: (version(values), address(values), values.requires_grad)
    if not math.prod(values.shape):
        return lambda: None
    positions = np.linspace(0, math.prod(values.shape) - 1, _SPOT_CHECKED).astype(np.int64)
    if isinstance(values, np.ndarray):
        return lambda: values.flat[positions].tobytes()
    bits = _bits(values.detach())
    flat = torch.tensor(positions, device="cpu") * (bits.numel() // values.numel())
    return lambda: (
        version(values),
        address(values),
        values.requires_grad,
        raw_bytes(bits.take(flat)),
    )


def _bits(tensor: Tensor) -> Tensor:
    """The tensor's bits as integers, among which NaN equals itself."""
    tensor = tensor.resolve_neg()
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj())
    return tensor.view(_BITS[tensor.element_size()])


def _same_elements(first: np.ndarray, second: np.ndarray) -> bool:
    rows = max(1, _COMPARED_AT_ONCE * len(first) // first.size)
    parts = (slice(start, start + rows) for start in range(0, len(first), rows))
    return all(np.array_equal(first[part], second[part]) for part in parts)


def _once_each(tensor: Tensor, like: Tensor) -> Tensor:
    """`tensor` without the repeats that `like` has from `expand`, which can't be written to."""
    if 0 not in like.stride():
        return tensor
    return tensor[tuple(slice(None if stride else 1) for stride in like.stride())]
