"""Small stand-ins for tensors, by which data and weights are recognized without keeping a copy.

There are two questions, and every part of the package asks them here.

- *Is it exactly the same?* A `digest` changes with any bit of a tensor. `row_digests` gives one for
  each row, on the tensor's device. Digests hold only within one process, and are never saved.
- *Is it about the same?* A `sketch` keeps a few of the elements, and a `weighted_sum` reduces all
  of them to one number. Both survive rounding and a cast. Checkpoints store them, so the way that
  they are computed must not change.

All depend on values alone, and not on strides or addresses.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from iacv_torch._torch import has_raw_bytes, raw_bytes

_AS_INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}  # by an element's bytes
_SUMMED_AT_ONCE = 1 << 18  # elements, each of which then takes three float64


def sketch(tensor: Tensor, count: int) -> Tensor:
    """At most `count` evenly spaced elements, in float32. Empty unless it holds dense floats."""
    if is_lazy(tensor) or tensor.is_meta or tensor.layout != torch.strided:
        return torch.empty(0)
    if not tensor.is_floating_point():
        return torch.empty(0)
    return tensor.detach().flatten()[:: 1 + tensor.numel() // count].to(torch.float32, copy=True)


def sketches(tensors: Sequence[Tensor], count: int) -> list[Tensor]:
    """The `sketch` of each, on the host. A device is read only once."""
    return read_at_once([sketch(tensor, count) for tensor in tensors])


def read_at_once(vectors: Sequence[Tensor]) -> list[Tensor]:
    """Return these vectors of one type on the host, with only one wait for a device."""
    on_device = [one for one in vectors if not one.is_cpu]
    if not on_device:
        return list(vectors)
    joined = torch.cat([one.to(on_device[0].device) for one in on_device]).cpu()
    read = iter(joined.split([len(one) for one in on_device]))
    return [one if one.is_cpu else next(read) for one in vectors]


def weighted_sum(tensor: Tensor, offset: int = 0) -> float:
    """A sum with a weight for each place, counted from `offset`, so that order matters."""
    values, total = tensor.detach().to_dense().cpu().flatten(), 0.0
    for number, part in enumerate(values.split(_SUMMED_AT_ONCE)):
        first = 1 + offset + number * _SUMMED_AT_ONCE
        weights = torch.arange(first, first + len(part), dtype=torch.float64).sin_()
        total += float(part.double().nan_to_num(0, 0, 0) @ weights)
    return total


def digest(tensor: Tensor) -> int:
    return hash(_bytes_of(tensor))


def digests_by_row(table: Tensor) -> list[int]:
    """The `digest` of each row, from one copy of the table."""
    copy, width = _bytes_of(table), table[0].nbytes
    return [hash(copy[row * width : (row + 1) * width]) for row in range(len(table))]


def _bytes_of(tensor: Tensor) -> bytes:
    if not has_raw_bytes(tensor):
        dense = tensor.detach().to_dense()
        tensor = torch.empty(dense.shape, dtype=dense.dtype, device="cpu").copy_(dense)
    return raw_bytes(tensor)


def row_digests(tensors: Sequence[Tensor]) -> Tensor:
    """A checksum of each row of each tensor, as int64 of shape (tensors, rows).

    The tensors have their rows first. The result is on their device, or on the CPU if they are on
    several.
    """
    sums = [_checksums(tensor.detach().reshape(len(tensor), -1)) for tensor in tensors]
    if len({part.device for part in sums}) > 1:
        sums = [part.cpu() for part in sums]
    return torch.stack(sums)


def _checksums(rows: Tensor) -> Tensor:
    """Reduce (rows, elements) to (rows,), by a weighted sum of the elements' bits.

    The sum is in integers, which wrap around, so it does not depend on the order of addition. The
    factors are odd, so a change to any one element changes the sum.
    """
    if rows.is_complex():
        rows = torch.view_as_real(rows).flatten(1)
    if rows.is_floating_point() and rows.itemsize in _AS_INTEGERS:
        rows = rows.view(_AS_INTEGERS[rows.itemsize])
    if rows.dtype not in (torch.int32, torch.int64):
        rows = rows.int()
    if rows.shape[1] == 1:
        return rows[:, 0].long()
    return (rows * _odd_numbers(rows.shape[1], rows.device)).sum(1, dtype=rows.dtype).long()


@functools.lru_cache(maxsize=16)
def _odd_numbers(count: int, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    halves = torch.randint(1 << 30, (count,), generator=generator, dtype=torch.int32)
    return (2 * halves + 1).to(device)
