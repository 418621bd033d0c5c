"""The paper's two measures of how far an estimate is from exact leave-one-out.

The approximation error compares weights. The relative CV error compares the cross-validation losses
that those weights give. Both take plain tensors, so they apply alike to IACV and to the baselines.
"""

from collections.abc import Mapping

import torch
from torch import Tensor


def approximation_error(estimate: Mapping[str, Tensor], exact: Mapping[str, Tensor]) -> float:
    """The mean, over shadows, of the Euclidean distance between estimated and exact weights.

    Both arguments are shaped as `shadow_parameters()` is: {name: (shadows, *shape)}.

    >>> approximation_error({"w": torch.tensor([[3.0, 4], [0, 1]])}, {"w": torch.zeros(2, 2)})
    3.0
    """
    ours, theirs = ({k: tuple(v.shape) for k, v in side.items()} for side in (estimate, exact))
    if ours != theirs or not ours:
        raise ValueError(
            f"Both sides need the same parameters and shadows, and have {ours} and {theirs}. "
            'Track the exact run with folds="loo".'
        )
    gaps = [(estimate[name] - exact[name]).reshape(len(exact[name]), -1) for name in exact]
    return torch.cat(gaps, 1).norm(dim=1).mean().item()


def relative_cv_error(estimate: Tensor | float, exact: Tensor | float) -> float:
    """|CV − exact CV| / |exact CV|. Each argument is a CV loss, or held-out losses to average.

    >>> relative_cv_error(torch.tensor([0.5, 1.0]), 1.0)
    0.25
    """
    ours, theirs = (
        torch.as_tensor(v, dtype=torch.float64).mean().item() for v in (estimate, exact)
    )
    if theirs == 0:
        raise ValueError("The exact CV loss is zero, so no error can be relative to it.")
    return abs(ours - theirs) / abs(theirs)
