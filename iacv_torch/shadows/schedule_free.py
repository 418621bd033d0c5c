"""Schedule-free optimizers train at one set of weights, and `eval()` moves to the ones to use."""

import copy
from typing import Any

import torch
from torch import Tensor

from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.shadows.twin import Twin

_ROUNDINGS = 256  # each switch of mode rounds the weights


def is_schedule_free(optimizer: Any) -> bool:
    return all(callable(getattr(optimizer, name, None)) for name in ("train", "eval"))


@torch.no_grad()
def weights_in_mode(model: TrackedModel, mode: str) -> dict[str, Tensor]:
    """What `optimizer.train()` or `optimizer.eval()` would make of the weights, which stay."""
    optimizer, parameters = model.optimizer, model.optimized()
    copies: dict[Tensor, Tensor] = {p: p.detach().clone() for p in parameters.values()}
    twin = Twin(optimizer, copies)
    for parameter, tensor in copies.items():
        twin.add(parameter, tensor, copy.deepcopy(optimizer.state.get(parameter, {})))
    getattr(twin.optimizer, mode)()
    return {name: copies[parameter] for name, parameter in parameters.items()}


def only_switched_mode(model: TrackedModel, before: dict[str, Tensor]) -> bool:
    """Whether `train()` and `eval()` are all that happened since the weights were `before`."""
    if not is_schedule_free(model.optimizer):
        return False
    now = dict(model.module.named_parameters()) | weights_in_mode(model, "train")
    return all(name in now and _close(now[name], value) for name, value in before.items())


def _close(now: Tensor, before: Tensor) -> bool:
    if now.shape != before.shape or not now.numel():
        return now.shape == before.shape
    slack = _ROUNDINGS * torch.finfo(torch.float32).eps * now.abs().max()
    return bool((now - before.to(now)).abs().max() <= slack)
