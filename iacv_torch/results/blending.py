"""Chooses the settings of a search whose shadows make up the ensemble.

Each setting is taken at its own best evaluation. Starting from the winner, the one that most lowers
the loss of the averaged held-out predictions is added, again and again (Caruana et al., 2004). That
loss is the cross-entropy for a classifier, and otherwise the squared error.
"""

from collections import Counter
from typing import Any

import torch

from iacv_torch.errors import IACVError
from iacv_torch.results.held_out import HeldOut
from iacv_torch.results.record import Record

_ROUNDS = 10


def blend_of(record: Record) -> dict[str, Any]:
    """The "shares" of the chosen settings, and the "samples" with their averaged predictions."""

    def blend() -> dict[str, Any]:
        picks = _picks(record)
        shares = {setting: count / len(picks) for setting, count in Counter(picks).items()}
        return {"shares": shares, "samples": _averaged(record, picks)}

    return record.derive("blend", blend)


def _picks(record: Record) -> list[int]:
    assert record.winner is not None
    picks = best = [record.winner]
    try:
        lowest = _loss(_averaged(record, picks))
    except IACVError:  # there are no predictions to go by, so the winner stands alone
        return best
    settings = [number for number, own in enumerate(record.searched) if own.best]
    while len(picks) < _ROUNDS:
        loss, setting = min((_loss(_averaged(record, [*picks, one])), one) for one in settings)
        picks = [*picks, setting]
        if loss < lowest:
            best, lowest = picks, loss
    return best


def _averaged(record: Record, picks: list[int]) -> dict[str, Any]:
    each = [record.searched[setting].best or {} for setting in picks]
    if len(set(picks)) == 1:
        return each[0]
    mean = torch.stack([samples["predictions"] for samples in each]).mean(0)
    if each[0]["labels"]["link"] == "exp":  # a mean of log-probabilities is none itself
        mean = mean.log_softmax(HeldOut(each[0]).class_axis)
    return {key: each[0][key] for key in ("losses", "labels", "repeats")} | {"predictions": mean}


def _loss(samples: dict[str, Any]) -> float:
    held_out = HeldOut(samples)
    if held_out.link is None:
        return float(held_out.residuals().square().nanmean())
    logits, target = held_out.classes()
    return float(-(target * logits.log_softmax(1)).nansum())  # a masked class gives 0 × −inf
