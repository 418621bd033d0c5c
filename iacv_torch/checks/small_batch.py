"""Runs the step on a few fixed samples, for checks that ask what its loss depends on."""

from iacv_torch.blame import raise_unless_the_users
from iacv_torch.sandbox.step_state import StepState
from iacv_torch.step.outputs import Step, loss_of
from iacv_torch.step.rerun import Reruns

_ROWS = 8


def few_samples(reruns: Reruns) -> list[int]:
    return reruns.data.spread(min(_ROWS, reruns.data.batch_size))


def rounded_loss(reruns: Reruns, step: Step, start: StepState) -> str | None:
    """Return the loss as text, so that NaN equals itself. None if the step gives none."""
    try:
        batch = reruns.data.load(few_samples(reruns), seed=0)
        loss = loss_of(reruns.run(step, batch, start, seed=0))
    except Exception as error:
        raise_unless_the_users(error)
        return None
    return None if loss is None else f"{loss.item():.4g}"
