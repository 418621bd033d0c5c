"""A run's plan: which shadow leaves out which samples, and under which rule.

Folds are numbered from 0 without gaps, and shadow k leaves out fold k. Consecutive folds make up a
*repeat*, in which a sample is in at most one. Most plans have one repeat. `assignment` makes folds,
and `splits` reads those that the user has made.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from iacv_torch.errors import IACVError
from iacv_torch.settings import Options, Settings

USUAL_FOLDS = 5


@dataclass(frozen=True)
class Plan:
    """A run's folds, and the `method` that gives its shadows' gradients."""

    method: str
    fold_ids: Tensor  # (samples,) or (repeats, samples), and -1 where no shadow leaves one out
    grouped: bool  # whether each fold is one of the user's groups
    audited: Tensor  # the folds that get a second shadow, under `audit_method`
    unfollowed: int = 0  # further folds, which have no shadow
    groups: Tensor | None = None  # (samples,): the user's, or copies; a fold may hold several
    splits: str | None = None  # the signature of the user's splits, if the folds are those
    unused: Tensor | None = None  # (folds, samples): what a split neither trains on nor scores
    search: tuple[Options, ...] = ()  # each setting of a search, the optimizer's own first
    undecayed: tuple[int, ...] = ()  # as in `Settings`
    undrawn: int = 0  # samples of the data set that the loader never draws

    @cached_property
    def count(self) -> int:
        """The number of folds that have a shadow."""
        return int(self.fold_ids.max()) + 1

    @cached_property
    def repeats(self) -> tuple[Tensor, ...]:
        """The (samples,) `fold_ids` of each."""
        return torch.atleast_2d(self.fold_ids).unbind()

    @property
    def is_scored(self) -> Tensor:
        """(samples,): whether a shadow leaves each one out."""
        return (torch.atleast_2d(self.fold_ids) >= 0).any(0)

    @cached_property
    def samples(self) -> int:
        """The number of samples that a shadow leaves out."""
        return int(self.is_scored.count_nonzero())

    @cached_property
    def first_count(self) -> int:
        """The number of folds in the first repeat."""
        return int(self.repeats[0].max()) + 1

    @property
    def group_ids(self) -> Tensor | None:
        """Each sample's group, if some samples are known to belong together."""
        return self.fold_ids if self.grouped else self.groups

    @cached_property
    def is_cross_validation(self) -> bool:
        """Whether there are several folds, each with a shadow that trains on all the others."""
        is_whole = not self.unfollowed and self.unused is None and self.first_count > 1
        is_alike = all((one >= 0).equal(self.repeats[0] >= 0) for one in self.repeats[1:])
        return is_whole and is_alike and self.count == self.first_count * len(self.repeats)

    @property
    def audit_method(self) -> str:
        return "refit" if self.method in ("exact", "refit") else "exact"

    def describe(self) -> str:
        """The plan in words, such as "exact rule, 5 folds over 100 samples"."""
        kind = "groups" if self.grouped else "splits" if self.splits else "folds"
        if self.unfollowed:
            folds = f"{self.count} of {self.count + self.unfollowed} {kind},"
        elif self.repeats[1:]:
            folds = f"{self.count} {kind} in {len(self.repeats)} repeats"
        elif self.count == self.samples and self.is_cross_validation:
            folds = "leave-one-out"
        else:
            folds = f"{self.count} {kind if self.count > 1 else kind[:-1]}"
        how = "refit engine" if self.method == "refit" else f"{self.method} rule"
        samples = f"{self.samples} samples"
        if self.groups is not None:
            samples += f" in {len(self.groups[self.is_scored].unique())} groups"
        return f"{how}, {folds} over {samples}"

    def only(self, folds: Tensor) -> Plan:
        """This plan with shadows for these `folds` alone, which ascend and are numbered anew."""
        is_followed = torch.isin(self.fold_ids, folds)
        fold_ids = torch.searchsorted(folds, self.fold_ids).masked_fill_(~is_followed, -1)
        if self.repeats[1:]:
            fold_ids = fold_ids[is_followed.any(1)].squeeze(0)
        return replace(
            self,
            fold_ids=fold_ids,
            unfollowed=self.count - len(folds),
            unused=None if self.unused is None else self.unused[folds],
        )


def check_folds(settings: Settings, size: int, rows: Tensor) -> None:
    """Raise an `IACVError` if the arguments `folds` and `groups` don't suit the training set.

    The data set has `size` samples, and `rows` are the indices of those that the loader draws.
    """
    folds, labels, count = settings.folds, settings.labels, len(rows)
    if labels is not None and len(labels) != size:
        raise IACVError(
            f"{'folds' if labels is folds else 'groups'} has {len(labels)} labels, but the "
            f"training set has {size} samples. Give one label per sample, in the order of the "
            "loader's data set."
        )
    if count < 2:
        raise IACVError(
            f"The training set has {count} sample{'' if count == 1 else 's'}, so leaving one "
            "out leaves nothing to train on. If an item is a whole series or image that the step "
            "cuts up, make each window or tile an item of the data set."
        )
    if labels is not None and (count := len(labels[rows].unique())) < 2:
        raise IACVError("The samples that the sampler draws are all in one group. Give finer ones.")
    if isinstance(folds, int) and count < folds:
        raise IACVError(
            f"{folds} folds need at least {folds} {'samples' if labels is None else 'groups'}, "
            f'but the training set has {count}. Use fewer folds, or folds="loo".'
        )


def check_copies(settings: Settings, copies: Tensor) -> None:
    """Raise an `IACVError` if the drawn samples, with these numbers, are too few for the folds."""
    count, folds = len(copies.unique()), settings.folds if isinstance(settings.folds, int) else 2
    if count < folds:
        raise IACVError(
            f"{folds} folds need at least {folds} distinct samples, but the {len(copies)} of the "
            f"training set are copies of {count}. Use fewer folds. If they are no copies, pass "
            "groups=range(len(dataset))."
        )


def numbered(labels: Tensor) -> Tensor:
    """The labels' numbers from 0, without gaps and in the same order."""
    return labels.unique(return_inverse=True)[1]


def rows_by_fold(fold_ids: Tensor, count: int) -> tuple[Tensor, ...]:
    """Return, for each of `count` folds, where it occurs in the flattened `fold_ids`."""
    folds = fold_ids.flatten()
    sizes = (folds + 1).bincount(minlength=count + 1).tolist()
    return folds.argsort(stable=True).split(sizes)[1:]  # the first part has no fold
