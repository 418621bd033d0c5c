"""Chooses the rule and the folds from sizes and structure, so that runs repeat."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from iacv_torch.errors import IACVError
from iacv_torch.objective.head import linear_head
from iacv_torch.objective.trace import Trace
from iacv_torch.rules.choice import ELEMENT_COST, forward_size, kernel_head, step_work
from iacv_torch.shadows.stacked import ELEMENTWISE
from iacv_torch.tracker.memory import Needs

USUAL_FOLDS, FEWEST_FOLDS = 32, 5
SAMPLES_PER_WEIGHT = 5  # below this, `hessian` strays from exact leave-one-out
# Costs are counted in multiplications. These are the worth in time of a step's fixed parts.
_STEP_OVERHEAD, _ROW_LOADING, _SEPARATE_OPTIMIZER = 2e7, 1e5, 4e6
# What the shadows may cost, in plain training steps.
_LOO_ALLOWANCE, _FOLDS_ALLOWANCE = 1.5, 3.0
# On a small set a few hard samples make up a network's loss, and it matters which of them share a
# fold. The epochs are short, so they can afford more shadows.
_TINY_SET, _TINY_ALLOWANCE = 256, 20.0
_SMALL_SET, _SMALL_ALLOWANCE, _SMALL_FOLDS = 1000, 10.0, (128, 64)


@dataclass(frozen=True)
class Plan:
    method: str
    fold_ids: Tensor  # (samples,)
    grouped: bool  # whether the user's labels say that a fold's samples belong together
    audited: Tensor  # the folds that are also followed exactly

    @property
    def count(self) -> int:
        return int(self.fold_ids.max()) + 1

    def describe(self) -> str:
        kind = "groups" if self.grouped else "folds"
        folds = "leave-one-out" if self.count == len(self.fold_ids) else f"{self.count} {kind}"
        return f"{self.method} rule, {folds} over {len(self.fold_ids)} samples"


def suits_hessian(trace: Trace) -> bool:
    head = kernel_head(trace)
    return head is not None and head.is_smooth


def make_plan(needs: Needs) -> Plan:
    folds, samples = needs.settings.folds, needs.samples
    if isinstance(folds, Tensor):
        fold_ids = folds
    else:
        count = samples if folds == "loo" else _auto_count(needs) if folds == "auto" else int(folds)
        fold_ids = random_folds(samples, count)
    count = int(fold_ids.max()) + 1
    audited = torch.randperm(count, generator=_generator())[: needs.settings.audit].sort().values
    return Plan(_method(needs, count), fold_ids, isinstance(folds, Tensor), audited)


def check_folds(folds: str | int | Tensor, samples: int) -> None:
    if isinstance(folds, Tensor) and len(folds) != samples:
        raise IACVError(
            f"folds has {len(folds)} labels, but the training set has {samples} samples. "
            "Give one label per sample, in the order of the loader's data set."
        )
    if samples < (least := folds if isinstance(folds, int) else 2):
        raise IACVError(
            f"{least} folds need at least {least} samples, but the training set has {samples}. "
            'Use fewer folds, or folds="loo".'
        )


def random_folds(samples: int, count: int) -> Tensor:
    if count == samples:
        return torch.arange(samples)
    return torch.randperm(samples, generator=_generator()) % count


def _generator() -> torch.Generator:
    # An unusual seed, so that the folds don't line up with a split that the user drew.
    return torch.Generator().manual_seed(0x1AC5F01D)


def _method(needs: Needs, count: int) -> str:
    if needs.settings.method != "auto":
        return needs.settings.method
    plenty = needs.samples >= SAMPLES_PER_WEIGHT * needs.subject.weight_count
    leaves_one_out = count == needs.samples
    # Not `linearized`: it is no cheaper than `exact`, and strays on networks that fit their data.
    return "hessian" if leaves_one_out and plenty and suits_hessian(needs.trace) else "exact"


def _auto_count(needs: Needs) -> int:
    size = forward_size(needs.trace)
    plain = _STEP_OVERHEAD + _ROW_LOADING * needs.trace.size + 3 * size.work + size.frozen_work / 20
    update = 6 * ELEMENT_COST * needs.subject.weight_count
    update += 0 if type(needs.subject.optimizer) in ELEMENTWISE else int(_SEPARATE_OPTIMIZER)

    def affordable(count: int, allowance: float) -> bool:
        method = _method(needs, count)
        cheap = step_work(method, needs.trace, count) + count * update <= allowance * plain
        return cheap and needs.least(method, count) <= needs.settings.max_memory

    choices = _fold_choices(needs.samples, is_network=linear_head(needs.trace) is None)
    fitting = (count for count, allowance in choices if affordable(count, allowance))
    return next(fitting, min(FEWEST_FOLDS, needs.samples))


def _fold_choices(samples: int, is_network: bool) -> Iterator[tuple[int, float]]:
    """Counts of folds, the most accurate first, each with what it may cost."""
    yield samples, _TINY_ALLOWANCE if is_network and samples <= _TINY_SET else _LOO_ALLOWANCE
    if is_network and samples <= _SMALL_SET:
        yield from ((count, _SMALL_ALLOWANCE) for count in _SMALL_FOLDS if count < samples)
    for count in range(min(USUAL_FOLDS, samples), FEWEST_FOLDS, -1):
        yield count, _FOLDS_ALLOWANCE
