"""The estimators that the paper compares IACV with, and its two measures of error.

One-step Newton and the infinitesimal jackknife estimate the leave-one-out weights from the trained
weights alone, and are accurate only near a minimum. They form dense Hessians, so they suit only
small models. Their results are shaped like `shadow_parameters()`, so that the same measures apply
to them and to IACV. docs/paper.md has an example.
"""

from iacv_torch.baselines.estimators import Baselines
from iacv_torch.baselines.measures import approximation_error, relative_cv_error

__all__ = ["Baselines", "approximation_error", "relative_cv_error"]
