"""Finds a step that augments or samples in eval mode too, as unconditional mixup does.

Its scores are those of the noisy task, which the summary then says.
"""

from iacv_torch.checks.small_batch import SmallBatch
from iacv_torch.sandbox.randomness import next_draws, seed_all
from iacv_torch.settings import Settings
from iacv_torch.step.outputs import Step, scoring_step
from iacv_torch.step.rerun import Reruns

_SEEDS = 8  # a step may augment only now and then


def scores_at_random(reruns: Reruns, settings: Settings, step: Step) -> bool:
    """Whether the loss that scores depends on the global random generators."""
    batch, device = SmallBatch(reruns), reruns.model.device
    step = scoring_step(step, settings.loss_fn, reruns.model.module, batch.size)
    with reruns.session(), reruns.sandbox.evaluating():
        start = reruns.sandbox.step_state()
        first, after = batch.loss(step, start), next_draws(device)
        seed_all(0, device)
        if first is None or not first.isfinite() or after == next_draws(device):
            return False
        # It draws, but perhaps to no effect, as a layer drop does that is off in eval mode.
        others = (batch.loss(step, start, seed=seed) for seed in range(1, _SEEDS))
        return any(other is not None and not other.allclose(first) for other in others)
