"""Deals samples into folds: at random, evenly by class, or by whole groups.

Each function returns the fold of each sample. A *stratum* is a set of samples that should be spread
evenly over the folds, such as a class. Draws come from a generator with a fixed seed, so they are
the same on every rank and in every run, and don't disturb the user's random state.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def random_folds(samples: int, count: int) -> Tensor:
    """`count` folds whose sizes differ by at most one. Saved runs are recognized by it."""
    if count == samples:
        return torch.arange(samples)
    return _shuffled(samples) % count


def stratified_folds(strata: Tensor, count: int) -> Tensor:
    """`count` folds that differ by at most one in their size, and in their part of a stratum."""
    return _by_stratum(strata).argsort() % count


def folds_of_groups(groups: Tensor, strata: Tensor | None, count: int) -> Tensor:
    """`count` folds of whole groups, with about equal shares of each stratum.

    Groups are placed one at a time, the weightiest first, in the fold that has least of what they
    bring. `groups` and `strata` are numbered from 0.
    """
    if count == int(groups.max()) + 1:
        return groups
    strata = torch.zeros_like(groups) if strata is None else strata
    shares = _table(groups, strata)  # (groups, strata)
    shares /= shares.sum(0).clip(min=1)
    order = _shuffled(len(shares)).numpy()
    order = order[np.argsort(-np.square(shares[order]).sum(1), kind="stable")]
    taken, fold_of = np.zeros((count, shares.shape[1])), np.empty(len(shares), np.int64)
    for group in order:
        fold_of[group] = np.lexsort((taken.sum(1), taken @ shares[group]))[0]
        taken[fold_of[group]] += shares[group]
    return torch.from_numpy(fold_of)[groups]


def drawn(count: int, total: int, strata: Tensor | None = None) -> Tensor:
    """`count` of the numbers below `total`, ascending. Any `strata` of those get their share."""
    if strata is None:
        return _shuffled(total)[:count].sort().values
    places = (2 * torch.arange(count) + 1) * total // (2 * count)
    return _by_stratum(strata)[places].sort().values


def ranking_bias(fold_ids: Tensor, classes: Tensor) -> float:
    """How far below 0.5 these folds put the pooled AUROC of a model that learns nothing.

    Such a model predicts each class's share of its training rows. A shadow whose fold has more of a
    class predicts less of it, and so ranks that fold too low. It is the mean over the classes.

    >>> ranking_bias(torch.arange(4), torch.tensor([0, 0, 1, 1]))  # leave-one-out
    0.5
    >>> ranking_bias(torch.tensor([0, 1, 0, 1]), torch.tensor([0, 0, 1, 1]))
    0.0
    """
    counts = _table(fold_ids, classes)
    sizes, areas = counts.sum(1), []
    for positives in counts.T:
        predicted = (positives.sum() - positives) / (sizes.sum() - sizes)
        level = np.unique(predicted, return_inverse=True)[1]
        hits, others = np.bincount(level, positives), np.bincount(level, sizes - positives)
        if hits.any() and others.any():
            areas.append(hits @ (others.cumsum() - others / 2) / hits.sum() / others.sum())
    return 0.5 - float(np.mean(areas)) if areas else 0.0


def share_of_unseen_classes(fold_ids: Tensor, unused: Tensor | None, classes: Tensor) -> float:
    """Return the share of the scored samples whose shadow trains on none of their class.

    >>> share_of_unseen_classes(torch.tensor([0, 0, 1, 1]), None, torch.tensor([0, 1, 1, 1]))
    0.25
    """
    scored = fold_ids >= 0
    held_out = _table(fold_ids + 1, classes)[1:]  # (folds, classes)
    trained = classes.bincount().numpy() - held_out
    for line, is_unused in zip(trained, () if unused is None else unused, strict=False):
        line -= classes[is_unused].bincount(minlength=len(line)).numpy()
    return float(held_out[trained <= 0].sum() / int(scored.sum()))


def _table(first: Tensor, second: Tensor) -> np.ndarray:
    """How often each pair of numbers occurs."""
    counts = np.zeros((int(first.max()) + 1, int(second.max()) + 1))
    np.add.at(counts, (first.numpy(), second.numpy()), 1)
    return counts


def _by_stratum(strata: Tensor) -> Tensor:
    """The samples, stratum by stratum, and at random within each."""
    order = _shuffled(len(strata))
    return order[strata[order].argsort(stable=True)]


def _shuffled(count: int) -> Tensor:
    # An unusual seed, so that the folds don't line up with a split that the user drew.
    return torch.randperm(count, generator=torch.Generator().manual_seed(0x1AC5F01D))
