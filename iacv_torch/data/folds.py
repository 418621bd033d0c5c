"""Which shadow leaves out which samples, and under which rule."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from iacv_torch.errors import IACVError

FEWEST_FOLDS = 5


@dataclass(frozen=True)
class Plan:
    method: str
    fold_ids: Tensor  # (samples,), and -1 for a sample that no shadow leaves out
    grouped: bool  # whether the user's labels say that a fold's samples belong together
    audited: Tensor  # the folds that are also followed exactly
    unfollowed: int = 0  # further folds, which have no shadow

    @property
    def count(self) -> int:
        return int(self.fold_ids.max()) + 1

    @property
    def samples(self) -> int:
        """How many have a fold."""
        return int((self.fold_ids >= 0).count_nonzero())

    @property
    def audit_method(self) -> str:
        return "refit" if self.method in ("exact", "refit") else "exact"

    def describe(self) -> str:
        kind = "groups" if self.grouped else "folds"
        samples = self.samples
        folds = "leave-one-out" if self.count == samples else f"{self.count} {kind}"
        if self.unfollowed:
            folds = f"{self.count} of {self.count + self.unfollowed} {kind},"
        how = "refit engine" if self.method == "refit" else f"{self.method} rule"
        return f"{how}, {folds} over {samples} samples"

    def first(self, shadows: int | None, audit: int) -> "Plan":
        """With no more shadows than that."""
        if shadows is None or shadows >= self.count:
            return self
        fold_ids = self.fold_ids.masked_fill(self.fold_ids >= shadows, -1)
        unfollowed, audited = self.count - shadows, _audited(shadows, audit)
        return replace(self, fold_ids=fold_ids, audited=audited, unfollowed=unfollowed)

    def among(self, rows: Tensor, size: int) -> "Plan":
        """This plan for the samples `rows`, as one for a whole data set."""
        return replace(self, fold_ids=torch.full((size,), -1).index_copy_(0, rows, self.fold_ids))


def plan_for(method: str, folds: int | Tensor, samples: int, audit: int) -> Plan:
    """`folds` is a count, or each sample's group."""
    fold_ids = folds if isinstance(folds, Tensor) else random_folds(samples, folds)
    count = int(fold_ids.max()) + 1
    return Plan(method, fold_ids, isinstance(folds, Tensor), _audited(count, audit))


def check_folds(folds: str | int | Tensor, size: int, rows: Tensor) -> None:
    """`rows` are those of the data set's `size` samples that train."""
    samples = len(rows)
    if isinstance(folds, Tensor) and len(folds) != size:
        raise IACVError(
            f"folds has {len(folds)} labels, but the training set has {size} samples. "
            "Give one label per sample, in the order of the loader's data set."
        )
    if samples < 2:
        raise IACVError(
            f"The training set has {samples} sample{'' if samples == 1 else 's'}, so leaving one "
            "out leaves nothing to train on. If an item is a whole series or image that the step "
            "cuts up, make each window or tile an item of the data set."
        )
    if isinstance(folds, Tensor) and len(folds[rows].unique()) < 2:
        raise IACVError("The samples that the sampler draws are all in one group. Give finer ones.")
    if isinstance(folds, int) and samples < folds:
        raise IACVError(
            f"{folds} folds need at least {folds} samples, but the training set has {samples}. "
            'Use fewer folds, or folds="loo".'
        )


def folds_among(folds: str | int | Tensor, rows: Tensor) -> str | int | Tensor:
    """The `folds` argument for these samples alone."""
    return folds[rows].unique(return_inverse=True)[1] if isinstance(folds, Tensor) else folds


def random_folds(samples: int, count: int) -> Tensor:
    if count == samples:
        return torch.arange(samples)
    return torch.randperm(samples, generator=_generator()) % count


def _audited(count: int, audit: int) -> Tensor:
    return torch.randperm(count, generator=_generator())[:audit].sort().values


def _generator() -> torch.Generator:
    # An unusual seed, so that the folds don't line up with a split that the user drew.
    return torch.Generator().manual_seed(0x1AC5F01D)
