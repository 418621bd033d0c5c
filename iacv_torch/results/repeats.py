"""Joins the per-sample results of an evaluation's repeats.

With R repeats of n samples, the joined results have

    R·n rows, repeat by repeat    "losses", "predictions", "labels" and "shares"
    n rows                        "influence" and "units"

So calibration and sets see each repeat's own predictions. The standard error and the bootstrap see
a sample once, with all its repeats, since those are far from independent.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from iacv_torch.results.pooling import mask_of, padded_together

Samples = dict[str, Any]


def joined(each: list[Samples]) -> Samples:
    """Return the results of all repeats, from those of `each`."""
    first, count = each[0], len(each)
    if count == 1:
        return first | {"repeats": 1}
    # A coupled loss has other batches in each repeat, so no unit is independent across them. The
    # first one's spread then stands for all, which errs on the wide side.
    spread = each if first["units"] is None else [first] * count
    labels = [one["labels"] for one in each]
    return first | {
        "repeats": count,
        "influence": summed(torch.cat([one["influence"] for one in spread]), count) / count,
        "shares": torch.cat([shares_in(one) for one in spread]) / count,
        "identified": all(one["identified"] for one in each),
        **{key: _rows(each, key) for key in ("losses", "predictions", "fold_losses")},
        "labels": _labels(labels) if all(labels) else None,
    }


def _labels(each: list[Samples]) -> Samples:
    labels = each[0] | {key: _rows(each, key) for key in ("target", "weighing")}
    if any("masked" in one for one in each):
        masks = [mask_of(one["target"], one.get("masked")) for one in each]
        labels["masked"] = padded_together(masks) == 1
    return labels


def shares_in(samples: Samples) -> Tensor:
    """Each row's part in the total weight, which is NaN or zero if it has no score."""
    if (shares := samples.get("shares")) is not None:
        return shares
    scored = ~samples["influence"].isnan()
    return scored / scored.sum().double()


def summed(rows: Tensor, repeats: int) -> Tensor:
    """Each sample's sum over the repeats that hold it out. NaN if none does."""
    each = rows.unflatten(0, (repeats, -1))
    return each.nansum(0).masked_fill_(each.isnan().all(0), math.nan)


def averaged(rows: Tensor, repeats: int) -> Tensor:
    """Each sample's mean over the repeats that hold it out. NaN if none does."""
    return rows.clone() if repeats == 1 else rows.unflatten(0, (repeats, -1)).nanmean(0)


def mean_of(values: Sequence[float]) -> float:
    """Of one number for each repeat. Unlike `fmean`, it takes infinities of both signs."""
    return sum(values) / len(values)


def _rows(each: list[Samples], key: str) -> Tensor | None:
    parts = [one[key] for one in each]
    return None if any(part is None for part in parts) else padded_together(parts)
