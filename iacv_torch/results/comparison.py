"""A paired comparison of two runs' held-out losses.

The standard error of one run's loss mostly reflects that some samples are harder than others. Two
runs on the same samples share that noise, so it cancels when their losses are subtracted sample by
sample. The pairing is valid only if both runs scored the same samples in the same order, which
`compare` checks.
"""

from typing import NamedTuple

import torch

from iacv_torch.data.fingerprint import share_a_tensor
from iacv_torch.errors import IACVError
from iacv_torch.results.pooling import standard_error
from iacv_torch.results.results import Results, record_of


class Comparison(NamedTuple):
    """The first run's held-out loss minus the second's, and the standard error of that."""

    difference: float
    stderr: float


def compare(first: Results, second: Results) -> Comparison:
    """Return the held-out loss of `first` minus that of `second`, with its standard error.

    Each run is taken at its best evaluation, or at its last if none has counted as the best. The
    standard error is paired: a sample that is equally hard for both runs adds nothing to it. A
    negative difference beyond about two standard errors favours `first`.
    """
    records = record_of(first), record_of(second)
    losses, influences, groups, batches = [], [], [], []
    for record in records:
        samples = record.best or record.latest
        if not samples or not record.plan or record.failure:
            why = record.failure or "Train it first."
            raise IACVError(f"A run without a finished curve can't be compared. {why}")
        losses.append(record.chosen["loo_loss"])
        influences.append(samples["influence"].cpu())
        if record.plan.grouped:
            groups.append(record.plan.fold_ids)
        if samples.get("units") is not None:
            batches.append(samples["units"])
    scored = [record.plan.fold_ids >= 0 for record in records if record.plan]
    if not torch.equal(*scored) or not share_a_tensor(*(record.fingerprint for record in records)):
        raise IACVError(
            "A paired comparison needs both runs to have trained on the same samples, in the "
            "same order, and these data sets differ."
        )
    if len(groups) == 2 and not torch.equal(*groups):
        raise IACVError("The two runs have different groups as folds. Give both the same labels.")
    # The independent units are the user's groups if either run has them. Otherwise they are the
    # scored batches if a loss couples samples, and otherwise the samples.
    units = next(iter(groups + batches), None)
    error = standard_error(influences[0] - influences[1], units)
    return Comparison(losses[0] - losses[1], error)
