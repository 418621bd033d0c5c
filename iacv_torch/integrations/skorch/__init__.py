"""The front end for skorch.

`callback` is what the user holds. `fit` hands the net's steps to the run, and `checkpoints` keeps
the run's state with skorch's files.
"""

from iacv_torch.integrations.skorch.callback import IACVCallback

__all__ = ["IACVCallback"]
