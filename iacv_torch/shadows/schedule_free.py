"""Support for schedule-free optimizers, which have two sets of weights.

Such an optimizer takes gradients at one set of weights. Its `eval()` overwrites the model's
parameters with an averaged set, which is the one to evaluate, and its `train()` switches back.
Switching rounds the weights, so calling either on the real optimizer would change the real run.
This module calls them on a copy.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.twin import Twin

_ROUNDINGS = 256  # the tolerance in float32 epsilons, since each switch of mode rounds the weights


def is_schedule_free(optimizer: Any) -> bool:
    """Whether the optimizer has `train` and `eval` methods, as schedule-free ones do."""
    return all(callable(getattr(optimizer, name, None)) for name in ("train", "eval"))


@torch.no_grad()
def weights_in_mode(model: TrackedModel, mode: str) -> dict[str, Tensor]:
    """Return, by name, the weights that the model would have in the optimizer's given `mode`.

    `mode` is "train" or "eval". Neither the model nor the optimizer is changed.
    """
    optimizer, parameters = model.optimizer, model.optimized()
    copies: dict[Tensor, Tensor] = {p: p.detach().clone() for p in parameters.values()}
    twin = Twin(optimizer, copies)
    for parameter, tensor in copies.items():
        twin.add(parameter, tensor, copy.deepcopy(optimizer.state.get(parameter, {})))
    getattr(twin.optimizer, mode)()
    return {name: copies[parameter] for name, parameter in parameters.items()}


def only_switched_mode(model: TrackedModel, before: dict[str, Tensor]) -> bool:
    """Whether a schedule-free optimizer's change of mode explains how the weights have changed.

    `before` holds earlier weights in train mode. They must equal the present ones in train mode, up
    to rounding. For any other kind of optimizer the answer is False.
    """
    if not is_schedule_free(model.optimizer):
        return False
    now = dict(model.module.named_parameters()) | weights_in_mode(model, "train")
    return all(name in now and _close(now[name], value) for name, value in before.items())


def _close(now: Tensor, before: Tensor) -> bool:
    if now.shape != before.shape or not now.numel():
        return now.shape == before.shape
    slack = _ROUNDINGS * torch.finfo(torch.float32).eps * now.abs().max()
    return bool((now - before.to(now)).abs().max() <= slack)
