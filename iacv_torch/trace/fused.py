"""The fused operators that torch calls only off the CPU.

On a GPU, dropout and the cells of an LSTM or a GRU are single kernels. Recorded whole, a dropout
would be a random draw that depends on the weights, and a cell would be opaque to the rules.
`OFF_THE_CPU` holds rewrites for the `Recorder` that spell them out in plain operators.

A rewrite must return what the kernel returns, with the same mask from the same random state. Only a
workspace for the kernel's backward pass is left empty. Where a mask can't be repeated, the step is
refused.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from iacv_torch._torch import DispatchMode, Operator, schema
from iacv_torch.errors import IACVError
from iacv_torch.lines import at, users_line
from iacv_torch.trace.graph.recorder import Recorder

_ALIGNMENT = 16  # elements; no kernel loads more at once


class RefuseFusedDropout(DispatchMode):
    """Raises if the code run inside it applies dropout within an attention or recurrent kernel.

    A step is recorded with the plain kernels, which don't repeat the masks that those draw.
    """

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
    """Runs the fused dropout on ones, which gives the factor for each element, and the mask.

    Neither then depends on the weights. CUDA's mask depends on the input's strides and alignment,
    so the ones get those of `like`.
    """

    def __init__(self, op: Operator, like: Tensor) -> None:
        self._op = op
        self.tags = op.tags  # for `Node.is_random`
        self.__name__ = "blank"  # for `Node.name`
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
    """The new hidden state and cell, each (rows, width), and an empty workspace.

    `from_input` and `from_hidden` are the products with the two weight matrices, each (rows,
    4·width).
    """
    gates = _biased(from_input, input_bias) + _biased(from_hidden, hidden_bias)
    input_gate, forget_gate, candidate, output_gate = gates.chunk(4, 1)
    cell = forget_gate.sigmoid() * cell + input_gate.sigmoid() * candidate.tanh()
    return output_gate.sigmoid() * cell.tanh(), cell, cell.new_empty(0)


def _gru_cell(
    _: Recorder,
    op: Operator,
    from_input: Tensor,
    from_hidden: Tensor,
    hidden: Tensor,
    input_bias: Tensor | None = None,
    hidden_bias: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The new hidden state, (rows, width), and an empty workspace.

    `from_input` and `from_hidden` are the products with the two weight matrices, each (rows,
    3·width).
    """
    from_input = _biased(from_input, input_bias)
    from_hidden = _biased(from_hidden, hidden_bias)
    input_reset, input_update, input_new = from_input.chunk(3, 1)
    hidden_reset, hidden_update, hidden_new = from_hidden.chunk(3, 1)
    candidate = (input_new + (input_reset + hidden_reset).sigmoid() * hidden_new).tanh()
    update_gate = (input_update + hidden_update).sigmoid()
    return candidate + update_gate * (hidden - candidate), hidden.new_empty(0)


OFF_THE_CPU: dict[str, Callable[..., Any]] = {
    "native_dropout": _dropout,
    "_thnn_fused_lstm_cell": _lstm_cell,
    "_thnn_fused_gru_cell": _gru_cell,
}
