"""Refuses a run in which another party would also set the final weights.

Whoever comes last would win, and the other's claim to have chosen the weights would be false.
"""

from iacv_torch.errors import IACVError
from iacv_torch.front_end.other_averaging import averaging_among
from iacv_torch.results.results import Results, settings_of
from iacv_torch.run.training import Training

_LAST_HOOKS = ("on_train_end", "on_fit_end", "teardown", "on_save_checkpoint")


def refuse_rivals(front_end: Results, training: Training) -> None:
    """Raise if `front_end` restores the best weights, and anything else wants the last word."""
    if not settings_of(front_end).restores:
        return
    others = [one for one in training.callbacks if one is not front_end]
    rivals = list(training.rivals)
    rivals += [
        f"the IACVCallback with the prefix {settings_of(one).prefix!r} restores its own best"
        for one in others
        if isinstance(one, Results) and settings_of(one).restores
    ]
    rivals += [
        f"{type(one).__name__} seems to average the weights in a way that IACV can't follow"
        for one in averaging_among(others, training.module)
        if _acts_at_the_end(one)
    ]
    if rivals:
        raise IACVError(
            f"patience restores the best weights by IACV's curve, and {' and '.join(rivals)}. Only "
            "one can set the final weights. Drop one of them, or pass restore_best_weights=False."
        )


def _acts_at_the_end(callback: object) -> bool:
    """Whether it has a hook of its own that comes after the best weights are restored."""
    names = (getattr(getattr(callback, hook, None), "__qualname__", "") for hook in _LAST_HOOKS)
    return any(name.split(".")[0] not in ("", "Callback", "TrainerCallback") for name in names)
