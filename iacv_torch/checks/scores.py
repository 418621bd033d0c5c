"""Checks of the scores: that they are sane, hold up to the audit, and keep their meaning."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from iacv_torch.errors import NotFinite
from iacv_torch.results.record import AS_BATCHES, AS_TERMS, AUDIT_LIMIT, Record, fails_audit
from iacv_torch.sandbox.tracked import TrackedModel
from iacv_torch.settings import Settings
from iacv_torch.shadows.groups import ShadowStack
from iacv_torch.step.outputs import Step
from iacv_torch.step.readback import Numbers

_BLOWN_UP = 1e3  # times the largest training loss so far
_FAR_AWAY = 1e4  # times the largest real weight
_LEAST_LOSS = 0.1  # that the largest counts as, since a classifier may start near zero and leave it


@dataclass(frozen=True)
class Scores:
    """One evaluation, before it enters the `record`."""

    step: Step
    revision: int | None  # see `Engine.loss_revision`
    record: Record
    epoch: int
    counts: bool  # whether it will enter the history
    loo_loss: float
    train_loss: float
    audit_error: float | None
    scored_as: str  # see `Record.scored_as`


class BlowUpCheck:
    """Ends the curve of shadows that have diverged. `largest_loss` is saved with the run."""

    def __init__(self, model: TrackedModel, settings: Settings) -> None:
        self._model, self._settings = model, settings
        self._method = ""
        self.largest_loss = 0.0

    def check_weights(self, shadows: ShadowStack) -> None:
        # An offset depends on the held-out label, so a huge one can also give a loss of zero.
        centre = shadows.centre.weights if shadows.centre else ()
        self._method, offset = shadows.plan.method, _largest([*shadows.weights, *centre])
        if offset <= _FAR_AWAY:
            return
        real = _largest(self._model.weight_values())
        if offset > _FAR_AWAY * real:
            raise self._refusal(
                f"their weights lie up to {offset:.4g} from the real ones, which reach {real:.4g}"
            )

    def check_scores(self, scores: Scores) -> None:
        loss, train_loss = scores.loo_loss, scores.train_loss
        if not math.isfinite(train_loss):
            raise NotFinite(
                f"The training loss in eval mode is {train_loss}. Check the data for missing "
                "values, or lower the learning rate."
            )
        # Shadows with starts of their own may begin far higher than the real model.
        if not self.largest_loss and self._settings.init_fn and math.isfinite(loss):
            self.largest_loss = abs(loss)
        self.largest_loss = max(self.largest_loss, abs(train_loss))
        self.check_loss(loss, train_loss)

    def check_loss(self, loss: float, train_loss: float) -> None:
        """Raise if either loss is far above the largest training loss so far, or is NaN."""
        limit = _BLOWN_UP * max(self.largest_loss, _LEAST_LOSS)
        if not (abs(loss) <= limit and abs(train_loss) <= limit):
            raise self._refusal(
                f"their held-out loss is {loss:.4g}, where the training loss is {train_loss:.4g}"
            )

    def _refusal(self, evidence: str) -> NotFinite:
        remedy = "Lower" if self._method in ("exact", "refit") else 'Use method="exact", or lower'
        return NotFinite(f"The shadows have blown up: {evidence}. {remedy} the learning rate.")


def failed_audit(scores: Scores) -> str | None:
    """Return a warning the first time that the audit's shadows give another loss than the curve."""
    error, record = scores.audit_error, scores.record
    if error is None or error <= AUDIT_LIMIT or any(map(fails_audit, record.history)):
        return None
    better = record.plan and record.plan.audit_method
    return (
        f"IACV's audit finds the held-out loss {error:.0%} from that of {better} shadows at "
        f"epoch {scores.epoch}, so the curve is not reliable from here on. For a reliable one, "
        f'use method="{better}".'
    )


def change_of_meaning(scores: Scores) -> str | None:
    """Return a warning if these scores were made in another way than the earlier ones."""
    ways = {scores.record.scored_as, scores.scored_as}
    if not scores.record.history or ways != {AS_TERMS, AS_BATCHES}:
        return None
    change = "has begun to couple samples, and is now scored batch by batch, with any penalty"
    if scores.scored_as == AS_TERMS:
        change = (
            "was scored batch by batch and with any penalty, and is now scored sample by sample"
        )
    return (
        f"The loss {change}. So from epoch {scores.epoch} on, the curve can't be compared with "
        "its earlier values. The best epoch and patience start afresh."
    )


def _largest(tensors: Iterable[Tensor]) -> float:
    ends = Numbers([end for tensor in tensors if tensor.numel() for end in tensor.aminmax()]).read()
    return max(map(abs, ends), default=0.0)
