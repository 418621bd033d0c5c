"""The estimators that the paper compares IACV with, and its two measures of error."""

from iacv_torch.baselines.estimators import Baselines
from iacv_torch.baselines.measures import approximation_error, relative_cv_error

__all__ = ["Baselines", "approximation_error", "relative_cv_error"]
