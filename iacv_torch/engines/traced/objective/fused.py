"""The fused operators that torch calls only off the CPU."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import DispatchMode, Operator, schema
from iacv_torch.engines.traced.graph.recorder import Recorder
from iacv_torch.errors import IACVError
from iacv_torch.lines import at, users_line

_ALIGNMENT = 16  # elements; no kernel loads more at once


class RefuseFusedDropout(DispatchMode):
    """Attention and recurrent kernels draw masks that the plain ones don't repeat."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in op.tags:
            names = (argument.name for argument in schema(op).arguments)
            given = dict(zip(names, args, strict=False)) | kwargs
            if given.get("dropout_p") or (given.get("dropout") and given.get("train")):
                raise IACVError(
                    f"The device applies dropout inside {op.overloadpacket.__name__}"
                    f"{at(users_line())}, with masks that can't be recorded."
                )
        return op(*args, **kwargs)


class _DropoutOfOnes:
    """CUDA's mask depends on the input's strides and alignment, so the ones get the same."""

    def __init__(self, op: Operator, like: Tensor) -> None:
        self._op, self.tags, self.__name__ = op, op.tags, "blank"
        offset = int(like.storage_offset()) % _ALIGNMENT
        self._layout = like.shape, like.stride(), offset
        last = sum((size - 1) * step for size, step in zip(like.shape, like.stride(), strict=True))
        self._length = offset + max(0, last) + 1
        self._dtype, self._device = like.dtype, like.device

    def __call__(self, *args: Any) -> tuple[Tensor, Tensor]:
        ones = torch.ones(self._length, dtype=self._dtype, device=self._device)
        return self._op(ones.as_strided(*self._layout), *args)


def _dropout(
    recorder: Recorder, op: Operator, input: Tensor, p: float, train: bool | None
) -> tuple[Tensor, Tensor]:
    scale, mask = recorder.call(_DropoutOfOnes(op, input), p, train)
    return input * scale, mask


def _biased(gates: Tensor, bias: Tensor | None) -> Tensor:
    return gates if bias is None else gates + bias


def _lstm_cell(
    _: Recorder,
    op: Operator,
    from_input: Tensor,
    from_hidden: Tensor,
    cell: Tensor,
    input_bias: Tensor | None = None,
    hidden_bias: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    gates = _biased(from_input, input_bias) + _biased(from_hidden, hidden_bias)
    enter, stay, candidate, leave = gates.chunk(4, 1)
    cell = stay.sigmoid() * cell + enter.sigmoid() * candidate.tanh()
    return leave.sigmoid() * cell.tanh(), cell, cell.new_empty(0)


def _gru_cell(
    _: Recorder,
    op: Operator,
    from_input: Tensor,
    from_hidden: Tensor,
    hidden: Tensor,
    input_bias: Tensor | None = None,
    hidden_bias: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    new, old = _biased(from_input, input_bias), _biased(from_hidden, hidden_bias)
    new_reset, new_stay, new = new.chunk(3, 1)
    old_reset, old_stay, old = old.chunk(3, 1)
    candidate = (new + (new_reset + old_reset).sigmoid() * old).tanh()
    return candidate + (new_stay + old_stay).sigmoid() * (hidden - candidate), hidden.new_empty(0)


OFF_THE_CPU: dict[str, Callable[..., Any]] = {
    "native_dropout": _dropout,
    "_thnn_fused_lstm_cell": _lstm_cell,
    "_thnn_fused_gru_cell": _gru_cell,
}
