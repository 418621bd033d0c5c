"""A device called "sim", for machines without a GPU. Importing this changes torch for good.

It has CUDA's rules on mixing devices and its own generator. It can't show Philox or cuDNN.
"""

import ctypes
import types
from contextlib import contextmanager

import pytorch_lightning as pl
import torch
from torch.utils._pytree import tree_map_only

from tests.device import build, cells

aten = torch.ops.aten

torch.ops.load_library(_path := build.library())
torch.utils.rename_privateuse1_backend("sim")
DEVICE = torch.device("sim", 0)
# Each has a `value`. `reads` counts the times that the host would have waited for the device.
reads, forbids_float64, counts_uploads = (
    ctypes.c_long.in_dll(ctypes.CDLL(_path), name)
    for name in ("reads", "forbids_float64", "counts_uploads")
)


class Accelerator(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


def on_host(function):
    """`function` as a kernel of the device."""

    def kernel(*args, **kwargs):
        before = reads.value
        args, kwargs = tree_map_only(torch.Tensor, torch.Tensor.cpu, (args, kwargs))
        result = tree_map_only(torch.Tensor, lambda t: t.to(DEVICE), function(*args, **kwargs))
        reads.value = before
        return result

    return kernel


@contextmanager
def kernels(table, key="PrivateUse1"):
    """Inside, the device has these kernels for aten's operators."""
    with torch.library._scoped_library("aten", "IMPL") as library:
        for name, kernel in table.items():
            library.impl(name, kernel, key)
        yield


def _convolution_backward(slopes, input, weight, *rest):
    return aten.convolution_backward(slopes, input, weight, [len(weight)], *rest)


def _batch_norm(input, weight, bias, mean, variance, *rest):
    """Its schema doesn't tell that it writes to the running statistics."""

    def with_statistics(*args):
        return aten.native_batch_norm(*args), args[3:5]

    result, statistics = on_host(with_statistics)(input, weight, bias, mean, variance, *rest)
    if mean is not None:
        with torch._C._DisableTorchDispatch():
            mean.data.copy_(statistics[0])
            variance.data.copy_(statistics[1])
    return result


def _restored(storage, location):
    if location.startswith("sim"):
        return torch.empty(0, dtype=torch.uint8).set_(storage).to(DEVICE).untyped_storage()


_module = types.ModuleType("torch.sim")
vars(_module).update(
    is_available=lambda: True,
    is_initialized=lambda: True,
    device_count=lambda: 1,
    current_device=lambda: 0,
    _is_in_bad_fork=lambda: False,
    get_amp_supported_dtype=lambda: [torch.float16, torch.bfloat16],
    get_rng_state=lambda device=None: torch.ops.sim.get_rng(),
    set_rng_state=lambda state, device=None: torch.ops.sim.set_rng(state),
    manual_seed_all=lambda n: torch.ops.sim.set_rng(torch.Generator().manual_seed(n).get_state()),
)
torch._register_device_module("sim", _module)
torch.serialization.register_package(
    5, lambda storage: "sim:0" if storage.device.type == "sim" else None, _restored
)
_library = torch.library.Library("aten", "IMPL")
_library.impl("native_batch_norm", _batch_norm, "PrivateUse1")
for _name, _function in {
    "convolution_overrideable": aten.convolution,
    "convolution_backward_overrideable": _convolution_backward,
    "native_layer_norm": aten.native_layer_norm,
    "native_group_norm": aten.native_group_norm,
    "_thnn_fused_lstm_cell": cells.lstm,
    "_thnn_fused_lstm_cell_backward_impl": cells.lstm_backward,
    "_thnn_fused_gru_cell": cells.gru,
    "_thnn_fused_gru_cell_backward": cells.gru_backward,
}.items():
    _library.impl(_name, on_host(_function), "PrivateUse1")
