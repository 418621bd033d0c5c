"""Compares two runs on the same samples."""

from typing import NamedTuple

import torch

from iacv_torch.data.fingerprint import share_a_tensor
from iacv_torch.errors import IACVError
from iacv_torch.results.pooling import standard_error
from iacv_torch.results.results import Results, record_of


class Comparison(NamedTuple):
    difference: float
    stderr: float


def compare(first: Results, second: Results) -> Comparison:
    """The LOO loss of `first` minus that of `second`, each at its best evaluation.

    The standard error is paired: a sample that is hard for both runs adds nothing to it.
    A negative difference beyond about two standard errors favours `first`.
    """
    records = record_of(first), record_of(second)
    losses, shares, groups, batches = [], [], [], []
    for record in records:
        samples = record.best or record.latest
        if not samples or not record.plan or record.failure:
            why = record.failure or "Train it first."
            raise IACVError(f"A run without a finished curve can't be compared. {why}")
        losses.append(record.chosen["loo_loss"])
        shares.append(samples["influence"].cpu())
        groups += [record.plan.fold_ids] if record.plan.grouped else []
        batches += [] if samples.get("units") is None else [samples["units"]]
    scored = [record.plan.fold_ids >= 0 for record in records if record.plan]
    if not torch.equal(*scored) or not share_a_tensor(*(record.fingerprint for record in records)):
        raise IACVError(
            "A paired comparison needs both runs to have trained on the same samples, in the "
            "same order, and these data sets differ."
        )
    if len(groups) == 2 and not torch.equal(*groups):
        raise IACVError("The two runs have different groups as folds. Give both the same labels.")
    error = standard_error(shares[0] - shares[1], next(iter(groups + batches), None))
    return Comparison(losses[0] - losses[1], error)
