"""Notes an ordinary fit under any trainer, and repeats it by hand without each fold."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

EPOCHS, FOLDS, BATCH_SIZE = 2, 3, 8
SAMPLES = FOLDS * BATCH_SIZE  # so a fold is scored as one batch, also where the loss couples it


class Mismatch(Exception):
    """A case ran, and failed a check."""


class Diary:
    """The weights of a fit and, if it `follows`, what a refit needs. A case calls `begin`."""

    def __init__(self, follows: bool) -> None:
        self._follows = follows
        self.batches: list[list[int]] = []
        self.rates: list[list[float]] = []

    def begin(self, module: nn.Module, optimizer: Any, loader: DataLoader) -> None:
        self.module, self.optimizer = module, optimizer
        self._dataset, self._collate = loader.dataset, loader.collate_fn
        # A loss can have parameters that the module lacks.
        trained = [weight for group in optimizer.param_groups for weight in group["params"]]
        self._tensors = [*module.parameters(), *module.buffers(), *trained]
        self._start, self._optimizer_start = self.weights(), copy.deepcopy(optimizer.state_dict())
        if self._follows:
            self._dataset.__getitems__ = self._fetch  # which a DataLoader prefers to `[]`
            self._hook = optimizer.register_step_pre_hook(self._note_rates)

    def weights(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self._tensors]

    def load(self, indices: Sequence[int]) -> Any:
        return self._collate([self._dataset[index] for index in indices])

    def rewind(self) -> None:
        self._hook.remove()
        for tensor, value in zip(self._tensors, self._start, strict=True):
            tensor.detach().copy_(value)
        self.optimizer.load_state_dict(copy.deepcopy(self._optimizer_start))

    def _fetch(self, indices: Sequence[int]) -> list[Any]:
        self.batches.append([int(index) for index in indices])
        return [self._dataset[index] for index in indices]

    def _note_rates(self, *_: Any) -> None:
        self.rates.append([group["lr"] for group in self.optimizer.param_groups])


@dataclass
class Fitted:
    """What a case returns: how to take its step by hand, and what the trainer logged of its own.

    A loss that adds up means with several divisors gives a vector of them, and so does `count`.
    """

    loss: Callable[[Any], Tensor]
    count: Callable[[Any], Tensor] | None = None  # a batch's divisor, unless that is its size
    clip: float | None = None
    to_eval: Callable[[nn.Module], Any] = nn.Module.eval
    logged: Sequence[dict[str, float]] = ()


def divisor(diary: Diary, fitted: Fitted, indices: list[int]) -> Tensor | int:
    return fitted.count(diary.load(indices)) if fitted.count else len(indices)


def refit(diary: Diary, fitted: Fitted, left_out: list[int]) -> None:
    """Train on the same batches without these samples. The divisors stay those of the real fit."""
    diary.rewind()
    diary.module.train()
    for indices, rates in zip(diary.batches, diary.rates, strict=True):
        for group, rate in zip(diary.optimizer.param_groups, rates, strict=True):
            group["lr"] = rate
        kept = [index for index in indices if index not in left_out]
        share = divisor(diary, fitted, kept) / divisor(diary, fitted, indices)
        diary.optimizer.zero_grad()
        (fitted.loss(diary.load(kept)) * share).sum().backward()
        if fitted.clip:
            nn.utils.clip_grad_norm_(diary.module.parameters(), fitted.clip)
        diary.optimizer.step()


def cross_validate(diary: Diary, fitted: Fitted, fold_ids: Tensor, leave_out: bool = True) -> float:
    """The held-out loss. Without `leave_out`, the same score of models that saw every sample."""
    total = count = 0.0
    for fold in fold_ids.unique():
        indices = (fold_ids == fold).nonzero()[:, 0].tolist()
        refit(diary, fitted, indices if leave_out else [])
        fitted.to_eval(diary.module)
        weight = divisor(diary, fitted, indices)
        with torch.no_grad():
            total += fitted.loss(diary.load(indices)).double() * weight
        count += weight
    return torch.as_tensor(total / count).sum().item()
