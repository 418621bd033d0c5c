"""The values of a tensor or an array at one moment, at any size.

Copying and comparing a frozen backbone at every step would be too slow, and a tensor's version
counter misses some writes. So a tensor's copy shares its memory until either is written to. It is
free to make, and a moved address tells of every write, also through `.data`, a view, a fused
operator or TorchScript. Memory that torch can't share in this way, such as NumPy's, is copied and
compared.

Comparisons are bit for bit, so that NaN equals itself. Values are restored in place, so that views
follow, and a pending backward pass still finds the version that it expects.
"""

import math
import tempfile
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from iacv_torch._torch import (
    address,
    copy_on_write,
    has_raw_bytes,
    is_view,
    owns_memory,
    raw_bytes,
    set_version,
    version,
)
from iacv_torch.sandbox.records import ObjectRecord

# In bytes:
_IN_MEMORY = 512 << 20  # a stash's copies beyond this go to files
_SMALLEST_FILE = 256 << 20  # so that many small copies share one
_ALIGNMENT = 64  # of each copy in a file, which suits any dtype

# In elements:
_SPOT_CHECKED = 256
_SMALL_ARRAY = 1 << 12  # up to these sizes, values are compared as `bytes`, with less overhead
_SMALL_TENSOR = 1 << 14
_COMPARED_AT_ONCE = 1 << 24  # which bounds the temporary memory of a comparison

_BITS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}  # by an element's bytes


class Stash:
    """Room for copies of what torch can't share. A large data set's go to a nameless file."""

    def __init__(self) -> None:
        self._allowance = _IN_MEMORY
        self._free = np.empty(0, np.uint8)  # the unused part of the latest file

    def room(self, size: int) -> np.ndarray | None:
        """`size` bytes of a memory-mapped file, or None while the copies still fit in memory."""
        self._allowance -= size
        if self._allowance >= 0:
            return None
        if size > len(self._free):
            with tempfile.TemporaryFile() as file:
                self._free = np.memmap(file, np.uint8, "w+", shape=max(size, _SMALLEST_FILE))
        taken = self._free[:size]
        self._free = self._free[math.ceil(size / _ALIGNMENT) * _ALIGNMENT :]
        return taken


class TensorValues(ObjectRecord):
    """A dense tensor's values, memory, version counter and `requires_grad`.

    The values are a copy on write where torch can make one. Other memory is copied at once, into
    `stash` if that has run out of memory, and later compared.
    """

    def __init__(self, target: Tensor, stash: Stash | None = None) -> None:
        super().__init__(target)
        self._alias = alias = target.detach()  # the memory and the shape, whatever `.data` becomes
        self._autograd_state = version(target), target.requires_grad
        self._shares = True  # whether `_copy` is a copy on write
        self._as_bytes = False
        if not self._share():
            room = stash.room(alias.nbytes) if stash and alias.is_cpu else None
            if room is None:
                self._copy = alias.clone()
            else:
                self._copy = torch.from_numpy(room).view(alias.dtype).view(alias.shape).copy_(alias)
            is_small = alias.numel() <= _SMALL_TENSOR
            self._as_bytes = is_small and has_raw_bytes(alias) and has_raw_bytes(self._copy)

    def value(self) -> Tensor:
        """The recorded values, which must not be written to."""
        # A kernel that took the copy's memory for its own would hide later writes to the target.
        shared = copy_on_write(self._copy) if self._shares else None
        return self._copy if shared is None else shared

    def memory(self) -> torch.UntypedStorage:
        """The storage that the target had when it was recorded."""
        return self._alias.untyped_storage()

    def changed(self) -> bool:
        target = self.target
        if (version(target), target.requires_grad) != self._autograd_state:
            return True
        if self._shares and address(target) == self._address:
            return False
        if address(target) != address(self._alias):  # its `.data` was replaced
            return True
        if self._as_bytes:
            return raw_bytes(self._alias) != raw_bytes(self._copy)
        if not _same_bits(self._alias, self._copy):
            return True
        if self._shares:  # some kernels ask for write access only to read
            self._share()
        return False

    def undo(self) -> None:
        target, alias = self.target, self._alias
        saved_version, requires_grad = self._autograd_state
        if not (self._shares and address(alias) == self._address):
            _once_each(alias.data, alias).copy_(_once_each(self._copy, alias))
            if self._shares:
                self._share()
        if target.requires_grad != requires_grad:
            if target.is_leaf:
                target.requires_grad_(requires_grad)
            elif not is_view(target):  # a value with a graph was written into it
                target.detach_()
        target.data = alias
        set_version(target, saved_version)  # a backward pass that is still to come checks it

    def _share(self) -> bool:
        """Make `_copy` a new copy on write, and return whether that worked. A failure is final."""
        shared = copy_on_write(self._alias) if self._shares else None
        self._shares = shared is not None
        if shared is not None:
            self._copy = shared
            self._address = address(shared)
        return self._shares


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

    def __init__(self, target: np.ndarray, stash: Stash | None = None) -> None:
        self._array = array = np.asarray(target)
        objects = array.dtype.hasobject
        room = stash.room(array.nbytes) if stash and not objects else None
        self._copy = np.empty_like(array) if room is None else room.view(array.dtype)
        self._copy = self._copy.reshape(array.shape)
        np.copyto(self._copy, array)
        super().__init__(target, list(array.flat) if array.dtype == object else ())

    def changed(self) -> bool:
        array, copy = self._array, self._copy
        if array.shape != copy.shape:
            return True
        if array.size <= _SMALL_ARRAY or array.dtype.hasobject or array.itemsize not in _BITS:
            return array.tobytes() != copy.tobytes()
        bits = f"u{array.itemsize}"
        rows = max(1, _COMPARED_AT_ONCE * len(array) // array.size)
        parts = (slice(start, start + rows) for start in range(0, len(array), rows))
        return not all(np.array_equal(array[p].view(bits), copy[p].view(bits)) for p in parts)

    def undo(self) -> None:
        np.copyto(self._array, self._copy.reshape(self._array.shape))


class TensorMemory:
    """The memory of some tensors, which other tensors and arrays may share."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        tensors = list(tensors)
        self._storages = {tensor.untyped_storage() for tensor in tensors}
        # Memory from NumPy or from a file can lie in several storages, and never moves.
        self._spans = [_span(t) for t in tensors if t.is_cpu and not owns_memory(t)]

    def holds(self, record: ObjectRecord) -> bool:
        """Whether `record` is that of a tensor or an array that shares some of this memory."""
        if isinstance(record, TensorValues) and record.memory() in self._storages:
            return True
        if not self._spans or not isinstance(record, TensorValues | ArrayValues):
            return False
        start, stop = _span(record.target)
        return any(start < end and first < stop for first, end in self._spans)


def _span(values: Tensor | np.ndarray) -> tuple[int, int]:
    """The lowest address that `values` uses, and the one after its highest."""
    if isinstance(values, Tensor):
        start = address(values) + int(values.storage_offset()) * values.itemsize
        strides = [stride * values.itemsize for stride in values.stride()]
    else:
        start, strides = values.ctypes.data, list(values.strides)
    reach = [(size - 1) * stride for size, stride in zip(values.shape, strides, strict=True)]
    first = start + sum(min(0, part) for part in reach)
    return first, start + sum(max(0, part) for part in reach) + values.itemsize


def spot_reader(values: Tensor | np.ndarray) -> Callable[[], Any]:
    """A function that takes a cheap reading of a large tensor or array.

    The reading has evenly spaced elements, and a tensor's version and address. So most writes
    change it, but not all.
    """
    positions = np.linspace(0, math.prod(values.shape) - 1, _SPOT_CHECKED).astype(np.int64)
    if isinstance(values, np.ndarray):
        return lambda: values.flat[positions].tobytes()
    bits = _bits(values.detach())
    if bits.is_cpu and bits.shape == values.shape:
        flat = torch.tensor(positions, device="cpu")
        return lambda: (version(values), address(values), raw_bytes(bits.take(flat)))
    axes = np.unravel_index(positions, bits.shape)
    index = tuple(torch.tensor(axis, device=bits.device) for axis in axes)
    return lambda: (version(values), address(values), bits[index].cpu().numpy().tobytes())


def _bits(tensor: Tensor) -> Tensor:
    """The tensor's bits as integers, among which NaN equals itself."""
    tensor = tensor.resolve_neg()
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj())
    return tensor.view(_BITS[tensor.element_size()])


def _same_bits(first: Tensor, second: Tensor) -> bool:
    return torch.equal(_bits(first), _bits(second))


def _once_each(tensor: Tensor, like: Tensor) -> Tensor:
    """`tensor` without the repeats that `like` has from `expand`, which can't be written to."""
    if 0 not in like.stride():
        return tensor
    return tensor[tuple(slice(None if stride else 1) for stride in like.stride())]
