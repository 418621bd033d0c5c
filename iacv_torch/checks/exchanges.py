"""Refuses a loss that depends on what other ranks send.

In a rerun a collective is answered by this rank alone (see `sandbox.exchanges`). Whether that
matters is told by trial: the step is given other answers, and its loss must stay the same.
"""

from contextlib import nullcontext

from iacv_torch.checks.protocol import Check, Update
from iacv_torch.data.batches import copy_batch
from iacv_torch.step.outputs import loss_of, needs_other_ranks
from iacv_torch.step.real import RealStep
from iacv_torch.step.rerun import Reruns
from iacv_torch.tolerances import SAME_STEP


class ExchangeCheck(Check):
    def __init__(self, reruns: Reruns) -> None:
        self._reruns, self._exchanges = reruns, reruns.sandbox.exchanges
        self._known = 0
        self._has_tried = False

    def before_step(self, update: Update) -> None:
        schedule = self._reruns.schedule
        if self._exchanges.count != self._known and (schedule.is_thorough or not self._has_tried):
            lateness, self._has_tried = (
                schedule.checking() if self._has_tried else nullcontext(),
                True,
            )
            with lateness, self._reruns.session():
                for reading in update.readings:
                    self._try_other_answers(reading.real)
        self._known = self._exchanges.count

    def _try_other_answers(self, real: RealStep) -> None:
        usual = self._loss(real)
        with self._exchanges.with_other_answers():
            other = self._loss(real)
        if abs(other - usual) > SAME_STEP.usual * abs(usual):
            raise needs_other_ranks()

    def _loss(self, real: RealStep) -> float:
        loss = loss_of(self._reruns.run(real.step, copy_batch(real.batch), real.start))
        return 0.0 if loss is None else loss.item()
