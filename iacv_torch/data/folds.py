"""Which shadow leaves out which samples, and under which rule.

Folds are numbered from 0 without gaps, and shadow k leaves out fold k. A sample is in at most one
fold. Random folds come from a generator with a fixed seed, so they are the same on every rank and
in every run, and drawing them does not disturb the user's random state.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from iacv_torch.errors import IACVError

FEWEST_FOLDS = 5


@dataclass(frozen=True)
class Plan:
    """A run's folds, and the `method` that gives its shadows' gradients."""

    method: str
    fold_ids: Tensor  # (samples,), and -1 for a sample that no shadow leaves out
    grouped: bool  # whether the user's labels say that a fold's samples belong together
    audited: Tensor  # the folds that get a second shadow, under `audit_method`
    unfollowed: int = 0  # further folds, which have no shadow

    @property
    def count(self) -> int:
        """The number of folds that have a shadow."""
        return int(self.fold_ids.max()) + 1

    @property
    def samples(self) -> int:
        """The number of samples that a shadow leaves out."""
        return int((self.fold_ids >= 0).count_nonzero())

    @property
    def audit_method(self) -> str:
        return "refit" if self.method in ("exact", "refit") else "exact"

    def describe(self) -> str:
        """The plan in words, such as "exact rule, 5 folds over 100 samples"."""
        kind = "groups" if self.grouped else "folds"
        samples = self.samples
        if self.unfollowed:
            folds = f"{self.count} of {self.count + self.unfollowed} {kind},"
        elif self.count == samples:
            folds = "leave-one-out"
        else:
            folds = f"{self.count} {kind}"
        how = "refit engine" if self.method == "refit" else f"{self.method} rule"
        return f"{how}, {folds} over {samples} samples"

    def first(self, shadows: int | None, audit: int) -> "Plan":
        """This plan with shadows for only its first `shadows` folds. None sets no limit.

        If folds are dropped, `audit` of the remaining ones are chosen anew to be audited.
        """
        if shadows is None or shadows >= self.count:
            return self
        fold_ids = self.fold_ids.masked_fill(self.fold_ids >= shadows, -1)
        unfollowed = self.count - shadows
        audited = _audited(shadows, audit)
        return replace(self, fold_ids=fold_ids, audited=audited, unfollowed=unfollowed)

    def among(self, rows: Tensor, size: int) -> "Plan":
        """Widen a plan that was made for the samples at the indices `rows` to a whole data set.

        The data set has `size` samples, and the others get no fold.
        """
        return replace(self, fold_ids=torch.full((size,), -1).index_copy_(0, rows, self.fold_ids))


def plan_for(method: str, folds: int | Tensor, samples: int, audit: int) -> Plan:
    """A plan for this many `samples`, in which `audit` folds are audited.

    `folds` is a number of random folds, or each sample's group, numbered from 0.
    """
    fold_ids = folds if isinstance(folds, Tensor) else random_folds(samples, folds)
    count = int(fold_ids.max()) + 1
    return Plan(method, fold_ids, isinstance(folds, Tensor), _audited(count, audit))


def check_folds(folds: str | int | Tensor, size: int, rows: Tensor) -> None:
    """Raise an `IACVError` if the `folds` argument does not suit the training set.

    The data set has `size` samples, and `rows` are the indices of those that the loader draws.
    """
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
    """The `folds` argument for the samples at the indices `rows`, with groups numbered anew."""
    return folds[rows].unique(return_inverse=True)[1] if isinstance(folds, Tensor) else folds


def random_folds(samples: int, count: int) -> Tensor:
    """Each sample's fold, among `count` folds whose sizes differ by at most one."""
    if count == samples:
        return torch.arange(samples)
    return torch.randperm(samples, generator=_generator()) % count


def _audited(count: int, audit: int) -> Tensor:
    return torch.randperm(count, generator=_generator())[:audit].sort().values


def _generator() -> torch.Generator:
    # An unusual seed, so that the folds don't line up with a split that the user drew.
    return torch.Generator().manual_seed(0x1AC5F01D)
