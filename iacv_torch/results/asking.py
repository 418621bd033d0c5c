"""Puts the user's own questions to the shadows: a function of the module, or other inputs.

The shadows take their turns, so only one exists as a module at a time, however many there are.
Each is a fresh copy, which nothing that an earlier call has left can reach.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from iacv_torch.data.folds import Plan, rows_by_fold
from iacv_torch.errors import IACVError
from iacv_torch.results.kept import Kept
from iacv_torch.results.members import Copier
from iacv_torch.results.pooling import padded_together
from iacv_torch.sandbox.progress import progress
from iacv_torch.sandbox.randomness import RandomState


def influence(function: Callable[[Any], Any], copier: Copier, kept: Kept, plan: Plan) -> Tensor:
    """Return (shadows, ...): the `function` of each shadow, less that of the model."""
    real = _value(function, copier.model(kept))
    changes = real.new_empty(plan.count, *real.shape)
    with progress("asking", plan.count, "shadows") as advance:
        for number in range(plan.count):
            if (value := _value(function, copier.shadow(kept, [number]))).shape != real.shape:
                raise IACVError(
                    f"The function gives shape {tuple(real.shape)} for the model, and "
                    f"{tuple(value.shape)} for shadow {number}. Have it give one shape."
                )
            changes[number] = value - real
            advance(1)
    return changes


def predictions(inputs: Any, batch_size: int, copier: Copier, kept: Kept, plan: Plan) -> Tensor:
    """Return (samples, ...): each row of `inputs` through the shadows that left that sample out."""
    size = len(plan.repeats[0])
    _require_rows(inputs, size)
    samples = [rows % size for rows in rows_by_fold(plan.fold_ids, plan.count)]
    found = []
    with progress("asking", plan.count, "shadows") as advance:
        for number, fold in enumerate(samples):
            shadow = copier.shadow(kept, [number])
            found += [_forward(shadow, inputs, rows) for rows in fold.split(batch_size)]
            advance(1)
    outputs, rows = padded_together(found), torch.cat(samples)
    totals = outputs.new_zeros(size, *outputs.shape[1:]).index_add_(0, rows, outputs)
    counts = rows.bincount(minlength=size).to(totals).view(-1, *[1] * (totals.dim() - 1))
    return (totals / counts).masked_fill_(counts == 0, math.nan)


def _value(function: Callable[[Any], Any], module: nn.Module) -> Tensor:
    """The result as floats on the host. Each call has the same draws, and none is used up."""
    random_state = RandomState(_a_weight_of(module).device)
    try:
        with torch.no_grad():
            result = function(module)
    finally:
        random_state.restore()
    if isinstance(result, Mapping) and "logits" in result:  # as Hugging Face's models return
        result = result["logits"]
    if not isinstance(result, Tensor | np.ndarray | np.generic | int | float):
        raise TypeError(
            f"A shadow's answer must be a tensor or a number, not a {type(result).__name__}. Take "
            "one part of it, in a function of influence(), or with shadow(k) in a loop."
        )
    values = torch.as_tensor(result, dtype=torch.float64 if type(result) is float else None)
    return values.detach().to("cpu", torch.promote_types(values.dtype, torch.float32))


def _require_rows(inputs: Any, size: int) -> None:
    parts = inputs if isinstance(inputs, tuple) else [inputs]
    for part in inputs.values() if isinstance(inputs, Mapping) else parts:
        if not isinstance(part, Tensor | list) and not hasattr(part, "__array__"):
            raise TypeError(
                "cross_val_predict takes a tensor, an array or a list with a row for each sample, "
                f"or a tuple or a dict of those for several arguments, not a {type(part).__name__}."
            )
        if len(part) != size:
            raise IACVError(
                f"These inputs have {len(part)} rows, and the training set has {size}. Give a row "
                "for each training sample, in its order. For new samples, use the model."
            )


def _forward(module: nn.Module, inputs: Any, rows: Tensor) -> Tensor:
    def taken(part: Any) -> Any:
        like = _a_weight_of(module)
        if isinstance(part, list):
            return [part[row] for row in rows.tolist()]
        if isinstance(part, Tensor):
            return part[rows].to(like.device)
        values = torch.from_numpy(np.asarray(part)[rows.numpy()])
        return values.to(like if values.is_floating_point() else like.device)

    if isinstance(inputs, Mapping):
        outputs = _value(lambda m: m(**{key: taken(one) for key, one in inputs.items()}), module)
    else:
        parts = inputs if isinstance(inputs, tuple) else [inputs]
        outputs = _value(lambda m: m(*map(taken, parts)), module)
    if outputs.shape[:1] == rows.shape:
        return outputs
    if len(rows) == 1:  # `squeeze()` has dropped the rows' axis too
        return outputs[None]
    raise IACVError(
        f"forward gives shape {tuple(outputs.shape)} for {len(rows)} rows. It must give a row for "
        "each. For other outputs, call shadow(k) on the samples whose fold_ids are k."
    )


def _a_weight_of(module: nn.Module) -> Tensor:
    return next(one for one in module.parameters() if one.is_floating_point())
