"""Early stopping without a validation set: leave-one-out loss, tracked while you train.

The method itself is in `rules`, with the paper's rule in `rules/hessian.py`. `tracker/tracker.py`
is the smallest way into the rest.
"""

from typing import TYPE_CHECKING, Any

from iacv_torch.data.marked import held_out
from iacv_torch.errors import IACVError, IACVWarning
from iacv_torch.results.comparison import compare
from iacv_torch.tracker.tracker import IACVTracker

if TYPE_CHECKING:
    from iacv_torch.callback.callback import IACVCallback

__all__ = ["IACVCallback", "IACVError", "IACVTracker", "IACVWarning", "compare", "held_out"]


def __getattr__(name: str) -> Any:
    # Imported on demand, so that a plain PyTorch loop never loads Lightning.
    if name == "IACVCallback":
        from iacv_torch.callback.callback import IACVCallback

        return IACVCallback
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
